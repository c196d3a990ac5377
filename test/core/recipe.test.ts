import { pool, resource } from 'leasehold';
import { expect, test } from 'vitest';
import { describe, redact } from '../../src/core/support/redact.js';
import { fakes } from '../support/fakes.js';

test('a bare recipe opens on each acquire, closes on each release, and can be shared', async () => {
  const { source, values } = fakes();
  {
    await using handle = await source.acquire();
    expect(handle.value).toMatchObject({ id: 1, closes: 0 });
  }
  const [first, second] = [pool(source), pool(source)];
  await first.close();
  expect([values[0].closes, await second.use((value) => value.id)]).toEqual([1, 2]);
});

test.each([undefined, null, 0, '', false])('%o is a value like any other', async (value) => {
  const closed = [];
  const db = pool(resource({ open: () => value, close: (it) => closed.push(it) }));
  expect(await db.use((it) => [it])).toEqual([value]);
  await db.close();
  expect(closed).toEqual([value]);
});

test('a recipe can be an instance of a class, with state of its own', async () => {
  class Counter {
    next = 5;
    open() {
      return this.next++;
    }
  }
  expect(await resource(new Counter()).use((value) => value)).toBe(5);
});

test('a misspelt or missing hook is refused', () => {
  expect(() => resource({ open: () => 1, destroy() {} })).toThrow(
    /destroy is a function.*known options are open, close/,
  );
  expect(() => resource({ create: () => 1 })).toThrow('open is undefined');
  expect(() => resource({ open: () => 1, check: true })).toThrow('check is true');
});

test.each([
  ['postgres://app:s3cr@t@db:5432/orders', 'postgres://app:***@db:5432/orders'],
  ['redis://:s3cret@cache', 'redis://:***@cache'],
  ['mysql://db/orders?password=s3cret&ssl=1', 'mysql://db/orders?password=***&ssl=1'],
  ["host=db password='s3 cret' user=app", 'host=db password=*** user=app'],
  ['{"password":"s3cret"}', '{"password":***}'],
  ["{ password: 'hunter2' }", '{ password: *** }'],
  ['postgres://app:two words@db', 'postgres://app:***@db'],
  ['password authentication failed for user "app"', 'password authentication failed for user "app"'],
  ['postgres://app@db:5432/orders', 'postgres://app@db:5432/orders'],
])('%s is shown as %s', (text, shown) => {
  expect(redact(text)).toBe(shown);
});

test('anything that can be thrown can be described', () => {
  const refused = new AggregateError([new Error('::1 refused'), new Error('127.0.0.1 refused')]);
  expect([refused, Symbol('x'), Object.create(null)].map(describe)).toEqual([
    '::1 refused; 127.0.0.1 refused',
    'Symbol(x)',
    'an unprintable value',
  ]);
});
