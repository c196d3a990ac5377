import { inspect } from 'node:util';
import { runInNewContext } from 'node:vm';
import { cache, eager, gated, lazy, leased, leases, memoryStore, pool, resource, unowned } from 'leasehold';
import { expect, test } from 'vitest';
import { loggable } from '../../src/core/support/log.js';
import { describe } from '../../src/core/support/redact.js';

const things = resource({ open: () => ({ password: 'hunter2' }) });
const name = 'orders';

test('a pool shows its name and counts', async () => {
  const orders = pool(things, { name, max: 3 });
  await orders.acquire();
  expect(inspect(orders)).toMatch(/^pool "orders" \{.*held: 1,/s);
  expect(inspect({ orders }, { depth: 0 })).toBe('{ orders: [pool "orders"] }');
});

test.each(
  Object.entries({
    pool: () => pool(things, { name }),
    lazy: () => lazy(things, { name }),
    eager: () => eager(things, { name }),
    leased: () => leased(pool(things), { name, ttlMs: 60_000 }),
    gated: () => gated(things, things, { name }),
    unowned: () => unowned(pool(things, { name })),
    cache: () => cache(() => things, { name, max: 1 }).at('key'),
    lease: () => leases({ store: memoryStore(), name }).of('key', { ttlMs: 60_000 }),
  }),
)('%s and its handle show the name, and neither internals nor the value', async (_, make) => {
  const strategy = make();
  await strategy.use((_value, handle) => {
    for (const shown of [inspect(strategy, { depth: null }), inspect(handle, { depth: null })]) {
      expect(shown).toContain('"orders"');
      expect(shown).not.toMatch(/hunter2|context|link/);
      expect(shown.split('\n').length).toBeLessThan(25);
    }
  });
  await strategy.close();
});

test('a handle shows its state', async () => {
  const handle = await things.acquire();
  expect(inspect(handle)).toBe("handle { state: 'held' }");
  await handle.release();
  expect(inspect(handle)).toBe("handle { state: 'ended' }");
});

test("another realm's errors, as Node's own are under Jest, are read as errors", () => {
  const refused = runInNewContext(`Object.assign(new AggregateError([new Error('a'), new Error('b')]), { code: 'X' })`);
  expect(describe(refused)).toBe('a; b');
  expect(loggable(refused)).toMatchObject({ name: 'AggregateError', code: 'X' });
});
