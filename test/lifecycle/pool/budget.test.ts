import { gated, lazy, leased, leases, memoryStore, pool, resource } from 'leasehold';
import { ManualClock } from 'leasehold/testing';
import { describe, expect, test } from 'vitest';
import { fakes, follow, recordingLogger, sleep } from '../../support/fakes.js';

function setUp(max) {
  const clock = new ManualClock();
  const common = { clock, logger: recordingLogger() };
  const budget = pool(resource({ open: () => 'permit' }), { max, ...common });
  const world = fakes({ close: () => sleep(clock, 5) });
  const tenant = (options = {}, source = world.source, gate = budget) =>
    pool(gated(source, gate, common), { ...common, ...options });
  const ask = async (subject) => {
    const caller = follow(subject.use((value) => value.id));
    await clock.advance(20);
    return caller.state;
  };
  return { clock, common, budget, world, tenant, ask, openIds: () => world.open.map((value) => value.id) };
}

test('the value that has been idle longest makes way, and no other', async () => {
  const { tenant, ask, openIds, world } = setUp(3);
  const [a, b, c, d] = [tenant(), tenant(), tenant(), tenant()];
  for (const each of [a, b, c, a, d]) await ask(each);
  expect(openIds()).toEqual([1, 3, 4]);
  expect(b.stats().closedBy.surplus).toBe(1);
  expect(world.peak).toBe(3);
});

test('two waiters close two values, however slowly those close', async () => {
  const { tenant, ask, openIds } = setUp(4);
  for (let i = 0; i < 4; i++) await ask(tenant());
  await Promise.all([ask(tenant()), ask(tenant())]);
  expect(openIds()).toEqual([3, 4, 5, 6]);
});

test('a check does not count as use', async () => {
  const { tenant, ask, openIds } = setUp(2);
  for (const each of [tenant({ keepAliveMs: 30 }), tenant(), tenant()]) await ask(each);
  expect(openIds()).toEqual([2, 3]);
});

test('a held value makes way when it is returned', async () => {
  const { tenant, clock, budget } = setUp(1);
  const handle = await tenant().acquire();
  const caller = follow(budget.acquire());
  await clock.advance(100);
  expect(caller.state).toBe('pending');
  await handle.release();
  await clock.advance(5);
  expect(caller.state).toBe('resolved');
});

test('min is kept, until it is lowered', async () => {
  const { tenant, ask, clock, openIds } = setUp(1);
  const kept = tenant({ min: 1 });
  expect(await ask(tenant())).toBe('pending');
  kept.resize({ min: 0 });
  await clock.advance(5);
  expect(openIds()).toEqual([2]);
});

test('an open that is no longer needed leaves the queue, and closes nothing', async () => {
  const { tenant, clock, budget, world, common } = setUp(1);
  const subject = tenant();
  await Promise.all([1, 2, 3].map(() => subject.use(() => {})));
  await clock.advance(60_000);
  expect(world.values).toMatchObject([{ closes: 0 }]);
  expect(budget.stats().waiting).toBe(0);
  expect(common.logger.warnings).toEqual([]);
});

test('it works through strategies around the budget, and between the pools', async () => {
  const { tenant, ask, budget, common, world } = setUp(1);
  await ask(pool(tenant({}, world.source, leased(budget, { ttlMs: 1e6, ...common })), common));
  expect(await ask(tenant())).toBe('resolved');
});

test('a value that holds a lease between processes stays, unless it only shares the lease', async () => {
  for (const [wrap, state] of [
    [(lease) => lease, 'pending'],
    [lazy, 'resolved'],
  ]) {
    const { tenant, ask, common, world, clock } = setUp(1);
    const lease = leases({ store: memoryStore({ clock }), ...common }).of('leader', { ttlMs: 10_000 });
    expect(await ask(tenant({}, gated(world.source, wrap(lease, common), common)))).toBe('resolved');
    expect(await ask(tenant())).toBe(state);
  }
});

test('200 pools under a budget of 20 serve every caller', async () => {
  const { tenant, clock, world, common, budget } = setUp(20);
  const tenants = Array.from({ length: 200 }, () => tenant({ max: 3 }));
  const callers = Array.from({ length: 100 }, async (_, caller) => {
    for (let i = 0; i < 6; i++) await tenants[(caller * caller + 37 * i) % 200].use(() => sleep(clock, 1 + (i % 3)));
  });
  const all = follow(Promise.all(callers));
  await clock.advance(2000);
  expect(all.state).toBe('resolved');
  expect(world.peak).toBe(20);
  for (const each of tenants) void each.close();
  await clock.advance(10);
  expect(world.unbalanced).toEqual([]);
  expect(budget.stats().held).toBe(0);
  expect(common.logger.warnings).toEqual([]);
});

describe('pools that are never idle', () => {
  /** Keeps `callers` requests of `workMs` each going on `subject`. Gives the number served so far, and the failures. */
  function keepBusy(subject, clock, callers, workMs = 10) {
    const load = { served: 0, failures: [] };
    const next = () =>
      subject
        .use(() => sleep(clock, workMs))
        .then(
          () => {
            load.served++;
            next();
          },
          (error) => load.failures.push(error),
        );
    for (let n = 0; n < callers; n++) next();
    return load;
  }

  test.each([
    ['a pool', (tenant) => tenant({ max: 5 })],
    ['a pool over a pool', (tenant, common) => pool(tenant({ max: 5 }), { max: 5, ...common })],
  ])('%s closes one value for a caller who has waited a while', async (_name, make) => {
    const { tenant, clock, world, common } = setUp(2);
    keepBusy(make(tenant, common), clock, 6);
    await clock.advance(300);
    const caller = follow(tenant().acquire());
    await clock.advance(200);
    expect(caller.state).toBe('pending');
    await clock.advance(400);
    expect(caller.state).toBe('resolved');
    expect(world.values).toHaveLength(3);
  });

  test('a caller of the budget itself gets a turn', async () => {
    const { tenant, clock, budget } = setUp(1);
    keepBusy(tenant(), clock, 3);
    const caller = follow(budget.acquire());
    await clock.advance(600);
    expect(caller.state).toBe('resolved');
  });

  test('a pool closes nothing for its own opens, and nothing of its min', async () => {
    const { tenant, clock, world } = setUp(2);
    const subject = tenant();
    keepBusy(subject, clock, 6, 50);
    await clock.advance(1000);
    subject.resize({ min: 2 });
    const caller = follow(tenant().acquire());
    await clock.advance(1000);
    expect(caller.state).toBe('pending');
    expect(world.values).toHaveLength(2);
  });

  test('they end up with even shares, and then close no more', async () => {
    const { tenant, clock, world } = setUp(7);
    const tenants = [tenant(), tenant(), tenant()];
    for (const each of tenants) keepBusy(each, clock, 12, 50);
    await clock.advance(3000);
    expect(tenants.map((each) => each.stats().held).sort()).toEqual([2, 2, 3]);
    expect(world.values).toHaveLength(7 + 4);
  });

  test('one that has its share neither warns nor fails a caller when it cannot grow', async () => {
    const { tenant, clock, common } = setUp(2);
    const loads = [1, 2].map(() => keepBusy(tenant({ openTimeoutMs: 1000, retryOpen: false }), clock, 3, 100));
    await clock.advance(3000);
    expect(loads.flatMap(({ failures }) => failures)).toEqual([]);
    expect(common.logger.warnings).toEqual([]);
  });

  test('one whose open times out in the queue does not lose its turn', async () => {
    const { tenant, clock } = setUp(2);
    const loads = Array.from({ length: 20 }, () => keepBusy(tenant(), clock, 1, 2000));
    await clock.advance(70_000);
    expect(loads.flatMap(({ failures }) => failures)).toEqual([]);
  });

  test('200 of them take turns under a budget of 20, and no caller times out', async () => {
    const { tenant, clock, world, common } = setUp(20);
    const loads = Array.from({ length: 200 }, () => keepBusy(tenant({ acquireTimeoutMs: 4000 }), clock, 2, 130));
    await clock.advance(6000);
    expect(loads.flatMap(({ failures }) => failures)).toEqual([]);
    expect(Math.min(...loads.map(({ served }) => served))).toBeGreaterThanOrEqual(3);
    expect(world.peak).toBe(20);
    expect(world.values.length).toBeLessThanOrEqual(20 * (6000 / 250));
    expect(common.logger.warnings).toEqual([]);
  });
});
