import { readdirSync, readFileSync } from 'node:fs';
import { leased, pool, resource } from 'leasehold';
import { ManualClock } from 'leasehold/testing';
import pino from 'pino';
import { expect, test } from 'vitest';

const read = (path) => readFileSync(new URL(`../../../${path}`, import.meta.url), 'utf8');

function capture() {
  const lines: Record<string, unknown>[] = [];
  const logger = pino({ base: null, timestamp: false }, { write: (line) => lines.push(JSON.parse(line)) });
  return { lines, logger, clock: new ManualClock() };
}

test('a pino line has the strategy, its name, the event and the fields of that event', async () => {
  const { lines, ...common } = capture();
  const db = leased(resource({ open: () => ({}) }), { name: 'orders', ttlMs: 100, ...common });
  await db.acquire();
  await common.clock.advance(100);
  expect(lines).toEqual([
    {
      level: 40,
      strategy: 'leased',
      resource: 'orders',
      event: 'lease-expired',
      ttlMs: 100,
      msg: expect.stringMatching(/^leased "orders" took back/),
    },
  ]);
});

test("an error keeps its type, message, code and stack, and loses the driver's settings and any password", async () => {
  const { lines, ...common } = capture();
  const error = Object.assign(new TypeError('no route to postgres://me:hunter2@db'), {
    code: 'ENOROUTE',
    config: { password: 'hunter2' },
  });
  const db = pool(resource({ open: () => Promise.reject(error) }), { min: 1, ...common });
  await common.clock.advance();
  await db.close();

  const message = 'no route to postgres://me:***@db';
  expect(lines).toEqual([
    {
      level: 40,
      strategy: 'pool',
      event: 'open-failed',
      err: { type: 'TypeError', name: 'TypeError', message, code: 'ENOROUTE', stack: expect.stringContaining(message) },
      msg: `pool could not open a value: ${message}`,
    },
  ]);
  expect(JSON.stringify(lines)).not.toContain('hunter2');
});

test('the manual lists exactly the events that the source logs', () => {
  const files = readdirSync(new URL('../../../src', import.meta.url), { recursive: true });
  const source = files.filter((name) => name.endsWith('.ts')).map((name) => read(`src/${name}`));
  const logged = source.join('').matchAll(/(?:\.log\(\s*[^,()]+,|\.warn\()\s*'([a-z-]+)',/g);
  const listed = read('docs/reference/telemetry.md')
    .split('### Events')[1]
    .matchAll(/^\| `([a-z-]+)` +\|/gm);
  const names = (matches) => [...new Set([...matches].map(([, name]) => name))].sort();
  expect(names(listed)).toEqual(names(logged));
});
