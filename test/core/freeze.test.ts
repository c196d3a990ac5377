import { cache, eager, lazy, pool } from 'leasehold';
import { ManualClock } from 'leasehold/testing';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { fakes, recordingLogger } from '../support/fakes.js';

const cached = (source, options) => cache(() => source, { max: 1, ...options }).at('key');

describe.each(Object.entries({ pool, lazy, eager, cache: cached }))('%s', (_name, strategy) => {
  function setUp(clock) {
    const world = fakes({ check: (value) => !value.dead });
    const subject = strategy(world.source, { clock, logger: recordingLogger() });
    return { world, borrow: () => subject.use((value) => value) };
  }

  test('a value that died during a freeze is not lent', async () => {
    const clock = new ManualClock();
    const { borrow } = setUp(clock);
    (await borrow()).dead = true;
    clock.freeze(60_000);
    expect(await borrow()).toMatchObject({ id: 2, checks: 0 });
  });

  test('a freeze counts as idle time, once', async () => {
    const clock = new ManualClock();
    const { borrow } = setUp(clock);
    await borrow();
    clock.freeze(600);
    expect((await borrow()).checks).toBe(0);
    clock.freeze(600);
    await clock.advance(600);
    expect((await borrow()).checks).toBe(1);
    expect((await borrow()).checks).toBe(1);
  });

  test("the system's wall clock is followed, also after it was set back", async () => {
    const wall = vi.spyOn(Date, 'now').mockReturnValue(1e12);
    onTestFinished(() => wall.mockRestore());
    const { borrow } = setUp({ now: () => 0, setTimer: () => ({ cancel() {}, keepAlive() {} }) });
    await borrow();
    wall.mockReturnValue(1e9);
    expect((await borrow()).checks).toBe(0);
    wall.mockReturnValue(1e9 + 5000);
    expect((await borrow()).checks).toBe(1);
  });
});
