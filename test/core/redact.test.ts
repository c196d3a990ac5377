import { LeaseholdError, pool } from 'leasehold';
import { expect, test } from 'vitest';

const shown = (text) => new LeaseholdError('BROKEN', text).message;
const TOKEN = 'hunter2'.repeat(300);

test.each([
  ['in a URL', `postgres://app:${TOKEN}@db/shop`],
  ['with spaces', `postgres://app:${TOKEN} ${TOKEN}@db/shop`],
  ['with a slash and a quote', `postgres://app:${TOKEN}/"${TOKEN}@db/shop`],
  ['as a setting', `host=db password='${TOKEN} ${TOKEN}'`],
])('a long password %s is not quoted when it is given by mistake', (_, text) => {
  expect(() => pool(text)).toThrow(expect.objectContaining({ message: expect.not.stringContaining('hunter2') }));
});

test("MySQL's word on whether a password was sent stays", () => {
  const message = "Access denied for user 'app'@'localhost' (using password: NO)";
  expect(shown(message)).toBe(message);
  expect(shown('password: NOT-THIS')).toBe('password: ***');
});
