import { eager, gated, lazy, pool } from 'leasehold';
import { ManualClock } from 'leasehold/testing';
import { describe, expect, test } from 'vitest';
import { fakes, follow, handWritten, never, recordingLogger, sleep } from '../support/fakes.js';

function setUp(strategy, options = {}, hooks = () => ({})) {
  const [clock, logger] = [new ManualClock(), recordingLogger()];
  const world = fakes(hooks(clock));
  return { clock, logger, world, shared: strategy(world.source, { clock, logger, ...options }) };
}
const id = (value) => value.id;

describe.each([lazy, eager])('%o', (strategy) => {
  test('opens once, however many ask', async () => {
    const { shared, world } = setUp(strategy);
    const handles = await Promise.all(Array.from({ length: 5 }, () => shared.acquire()));
    expect([new Set(handles.map((handle) => handle.value)).size, world.signals.length]).toEqual([1, 1]);
    expect(shared.stats()).toEqual({
      state: 'open',
      held: true,
      waiting: 0,
      opened: 1,
      totals: { acquired: 5, released: 0, timedOut: 0, opened: 1, openFailed: 0, closed: 0 },
    });
  });

  test('takes a broken value from all holders before closing it, and opens the next after that', async () => {
    const { shared, world, clock } = setUp(strategy);
    const handles = [await shared.acquire(), await shared.acquire()];
    const seen = [];
    world.hooks.close = () => seen.push(handles.map((handle) => handle.signal.aborted)) && sleep(clock, 10);
    handles[0].value.break();
    const next = follow(shared.use(id));
    await clock.advance(10);
    expect([seen, next.value, world.peak]).toEqual([[[true, true]], 2, 1]);
  });

  test('replaces a discarded value for new callers, and closes it after its last holder', async () => {
    const { shared, world } = setUp(strategy);
    const [first, second] = [await shared.acquire(), await shared.acquire()];
    await first.discard();
    expect([await shared.use(id), second.value.closes]).toEqual([2, 0]);
    await second.release();
    expect(world.values.map((value) => value.closes)).toEqual([1, 0]);
  });

  test('resets the value when its last holder leaves, and replaces it for a waiter if that fails', async () => {
    const { shared, world, clock } = setUp(strategy);
    const [first, second] = [await shared.acquire(), await shared.acquire()];
    world.hooks.reset = () => sleep(clock, 10).then(() => Promise.reject(new Error('dirty')));
    await first.release();
    expect(second.value.resets).toBe(0);
    void second.release();
    const next = follow(shared.acquire());
    await clock.advance(10);
    expect([next.value.value.id, world.values[0].closes]).toEqual([2, 1]);
  });

  test("checks a value that has been idle, under the caller's one deadline", async () => {
    const { shared, world, clock } = setUp(strategy, { checkAfterIdleMs: 100 });
    await shared.use(id);
    await clock.advance(100);
    Object.assign(world.hooks, { check: () => sleep(clock, 30).then(() => false), open: () => sleep(clock, 30) });
    const [hurried, patient] = [follow(shared.use(id, { timeoutMs: 50 })), follow(shared.use(id))];
    await clock.advance(50);
    expect(hurried.error.code).toBe('TIMEOUT');
    await clock.advance(10);
    expect([patient.value, world.values[0].checks]).toEqual([2, 1]);
  });
});

describe('lazy', () => {
  test('opens nothing until asked, and does not remember a failure', async () => {
    const fault = new Error('down');
    const { shared, world, clock } = setUp(lazy, {}, () => ({ open: () => Promise.reject(fault) }));
    await shared.ready();
    await clock.advance(60_000);
    expect(world.signals).toEqual([]);
    const callers = [follow(shared.acquire()), follow(shared.acquire())];
    await clock.advance();
    expect([callers[0].error.cause, callers[1].error.cause, world.signals.length]).toEqual([fault, fault, 1]);
    world.hooks.open = undefined;
    expect(await shared.use(id)).toBe(1);
  });

  test('closes idleTimeoutMs after its last holder left, and opens again on demand', async () => {
    const { shared, world, clock } = setUp(lazy, { idleTimeoutMs: 100 });
    await shared.use(id);
    await clock.advance(50);
    follow(shared.use(() => sleep(clock, 200)));
    await clock.advance(299);
    expect(world.open).toHaveLength(1);
    await clock.advance(1);
    expect([world.open.length, await shared.use(id)]).toEqual([0, 2]);
  });
});

describe('eager', () => {
  test('opens at once, and again in the background with backoff', async () => {
    const { shared, world, clock, logger } = setUp(eager);
    expect(world.signals).toHaveLength(1);
    await shared.ready();
    world.hooks.open = () => Promise.reject(new Error('down'));
    world.values[0].break();
    await clock.advance(10_000);
    expect(world.signals.length).toBeGreaterThan(10);
    expect(world.signals.length).toBeLessThan(30);
    world.hooks.open = undefined;
    await clock.advance(1000);
    expect(world.open.map(id)).toEqual([2]);
    expect(logger.warnings.map((line) => line.event)).toEqual(['value-closed', 'open-failed']);
  });

  test('ready sits out a passing failure until its deadline', async () => {
    const fault = new Error('starting');
    const { shared, world, clock } = setUp(eager, {}, () => ({ open: () => Promise.reject(fault) }));
    const [hurried, patient] = [follow(shared.ready({ timeoutMs: 500 })), follow(shared.ready())];
    await clock.advance(500);
    expect(hurried.error).toMatchObject({ code: 'TIMEOUT', cause: fault, message: expect.stringContaining('500 ms') });
    world.hooks.open = undefined;
    await clock.advance(1000);
    expect(patient.state).toBe('resolved');
  });

  test('ready fails at once on a failure that will not pass, however late it is asked', async () => {
    const hooks = () => ({ open: () => Promise.reject(new Error('denied')), retryable: () => false });
    const { shared, clock } = setUp(eager, {}, hooks);
    await expect(shared.ready()).rejects.toMatchObject({ code: 'OPEN_FAILED' });
    await clock.advance(5000);
    await expect(shared.ready()).rejects.toMatchObject({ code: 'OPEN_FAILED' });
  });

  test('does not spin on values that die at once', async () => {
    const hooks = (clock) => ({ watch: (_, broken) => void sleep(clock, 0).then(broken) });
    const { world, clock } = setUp(eager, {}, hooks);
    await clock.advance(10_000);
    expect(world.values.length).toBeGreaterThan(10);
    expect(world.values.length).toBeLessThan(40);
  });
});

test('a shared value is not lent while a pool above is resetting it', async () => {
  const { shared, clock } = setUp(lazy, {}, (clock) => ({ reset: () => sleep(clock, 50) }));
  void (await pool(shared, { clock }).acquire()).release();
  const other = follow(shared.acquire());
  await clock.advance(49);
  expect(other.state).toBe('pending');
  await clock.advance(1);
  expect(other.state).toBe('resolved');
});

test("ready has one deadline through a nesting, also over a user's own strategy", async () => {
  const { shared, clock, world } = setUp(eager, {}, (clock) => ({ open: () => sleep(clock, 80) }));
  const stuck = lazy({ ...handWritten(world.source), ready: never }, { clock });
  const waits = [pool(gated(world.source, shared), { min: 1, clock }), stuck].map((each) =>
    follow(each.ready({ timeoutMs: 100 })),
  );
  const unhurried = follow(stuck.ready());
  await clock.advance(100);
  await stuck.close();
  await clock.advance();
  expect([...waits, unhurried].map((wait) => wait.error?.code)).toEqual(['TIMEOUT', 'TIMEOUT', 'CLOSED']);
});
