import { eager, lazy } from 'leasehold';
import { ManualClock } from 'leasehold/testing';
import { describe, expect, test } from 'vitest';
import { fakes, follow, recordingLogger, sleep } from '../support/fakes.js';

function setUp(strategy, options = {}, hooks = () => ({})) {
  const [clock, logger] = [new ManualClock(), recordingLogger()];
  const world = fakes(hooks(clock));
  const shared = strategy(world.source, { clock, logger, ...options });
  const events = [];
  for (const name of Object.keys(shared.stats().totals)) shared.on(name, (event) => events.push({ name, ...event }));
  return { clock, world, shared, events };
}
const slowOpen = (clock) => ({ open: () => sleep(clock, 10) });

describe.each([lazy, eager])('%o', (strategy) => {
  test("reports a value's life in order, with its times", async () => {
    const { shared, clock, world, events } = setUp(strategy, {}, slowOpen);
    const caller = follow(shared.acquire());
    await clock.advance(15);
    await caller.value.release();
    await shared.close();
    const [value] = world.values;
    expect(events).toMatchObject([
      { name: 'opened', value, openMs: 10 },
      { name: 'acquired', value, waitMs: 10 },
      { name: 'released', value, heldMs: 5 },
      { name: 'closed', value, reason: 'shutdown' },
    ]);
    expect(shared.stats().totals).toEqual({
      acquired: 1,
      released: 1,
      timedOut: 0,
      opened: 1,
      openFailed: 0,
      closed: 1,
    });
  });

  test('reports a discard as released, and then as closed with its cause', async () => {
    const { shared, events } = setUp(strategy);
    const cause = new Error('bad');
    await (await shared.acquire()).discard(cause);
    expect(events.slice(2, 4)).toMatchObject([{ name: 'released' }, { name: 'closed', reason: 'discarded', cause }]);
  });

  test('counts each holder of a broken value as released', async () => {
    const { shared } = setUp(strategy);
    const handles = [await shared.acquire(), await shared.acquire()];
    handles[0].value.break();
    await handles[1].release();
    expect(shared.stats().totals).toMatchObject({ acquired: 2, released: 2 });
  });

  test('counts a caller once who is sent on to a replacement', async () => {
    const { shared, world, clock } = setUp(strategy);
    const first = await shared.acquire();
    world.hooks.reset = () => sleep(clock, 10).then(() => Promise.reject(new Error('dirty')));
    void first.release();
    const next = follow(shared.acquire());
    await clock.advance(10);
    expect(next.value.value.id).toBe(2);
    expect(shared.stats().totals).toMatchObject({ acquired: 2, opened: 2, closed: 1 });
  });

  test('reports a timeout, and a failed open with its own error', async () => {
    const error = new Error('refused');
    const failing = (clock) => ({ open: () => sleep(clock, 10).then(() => Promise.reject(error)) });
    const { shared, clock, events } = setUp(strategy, {}, failing);
    follow(shared.acquire({ timeoutMs: 4 }));
    follow(shared.acquire({ timeoutMs: 0 }));
    await clock.advance(10);
    expect(events).toEqual([
      { name: 'timedOut', waitMs: 0 },
      { name: 'timedOut', waitMs: 4 },
      { name: 'openFailed', error },
    ]);
  });

  test('a listener that throws does not fail the caller, and can unsubscribe', async () => {
    const { shared } = setUp(strategy);
    let calls = 0;
    const unsubscribe = shared.on('acquired', () => {
      throw new Error(`call ${++calls}`);
    });
    expect(await shared.use((value) => value.id)).toBe(1);
    unsubscribe();
    await shared.use(() => {});
    expect(calls).toBe(1);
  });

  test.each(['opened', 'acquired', 'released'])('a listener for %s may close it by force', async (name) => {
    const { shared, world, clock } = setUp(strategy);
    shared.on(name, () => shared.close({ timeoutMs: 0 }));
    follow(shared.use(() => {}));
    follow(shared.use(() => {}));
    await clock.advance(1);
    const { acquired, released, closed } = shared.stats().totals;
    expect(world.values.map((value) => value.closes)).toEqual([1]);
    expect(closed).toBe(1);
    expect(released).toBe(acquired);
  });

  test('refuses an unknown event', () => {
    expect(() => setUp(strategy).shared.on('leaked', () => {})).toThrow(/the event/);
  });
});

test('lazy reports a value that it closes for being idle', async () => {
  const { shared, clock, events } = setUp(lazy, { idleTimeoutMs: 50 });
  await shared.use(() => {});
  await clock.advance(50);
  expect(events.at(-1)).toMatchObject({ name: 'closed', reason: 'idle' });
});
