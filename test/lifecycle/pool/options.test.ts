import { cache, gated, lazy, leased, pool, resource } from 'leasehold';
import { ManualClock } from 'leasehold/testing';
import { describe, expect, test } from 'vitest';
import { fakes, follow, handWritten, recordingLogger, sleep } from '../../support/fakes.js';

function setUp() {
  const clock = new ManualClock();
  const world = fakes();
  const keepAlive = (value, on) => Object.assign(value, { unreferenced: !on });
  return {
    clock,
    world,
    source: resource({ ...world.recipe, keepAlive }),
    common: { clock, logger: recordingLogger() },
  };
}

test('a value is replaced after maxUses loans, also when callers queue for it', async () => {
  const { source, common } = setUp();
  const subject = pool(source, { max: 1, maxUses: 2, ...common });
  const ids = await Promise.all(Array.from({ length: 5 }, () => subject.use((value) => value.id)));
  expect(ids).toEqual([1, 1, 2, 2, 3]);
  expect(subject.stats().closedBy.lifetime).toBe(2);
});

describe('allowExitOnIdle', () => {
  test.each(
    Object.entries({
      'no strategy': (source) => source,
      leased: (source, common) => leased(source, { ttlMs: 1e6, ...common }),
      pool: (source, common) => pool(source, common),
      lazy: (source, common) => lazy(source, common),
      cache: (source, common) => cache(() => source, { max: 1, ...common }).at('key'),
      gated: (source, common) => gated(source, resource({ open: () => 'permit' }), common),
      "a user's strategy": handWritten,
    }),
  )('only an idle value lets the process exit, through %s', async (_name, wrap) => {
    const { source, common, world } = setUp();
    const subject = pool(wrap(source, common), { allowExitOnIdle: true, ...common });
    await subject.use(() => {});
    expect(world.values[0].unreferenced).toBe(true);
    expect(await subject.use((value) => value.unreferenced)).toBe(false);
    await subject.close();
    expect(world.values[0].unreferenced).toBe(false);
  });

  test('a shared value keeps the process alive while anyone else holds it', async () => {
    const { source, common, world } = setUp();
    const shared = lazy(source, common);
    await pool(shared, { allowExitOnIdle: true, ...common }).use(() => {});
    expect(await shared.use((value) => value.unreferenced)).toBe(false);
    expect(world.values[0].unreferenced).toBe(true);
  });

  test('without it, the hook is never called', async () => {
    const { source, common, world } = setUp();
    await pool(source, common).use(() => {});
    expect(world.values[0]).not.toHaveProperty('unreferenced');
  });
});

describe('retryOpen: false', () => {
  const refuse = () => Promise.reject(new Error('refused'));

  test('each caller fails with an attempt of its own, and the first after the outage is served at once', async () => {
    const { source, common, world } = setUp();
    world.hooks.open = refuse;
    const subject = pool(source, { max: 2, retryOpen: false, ...common });
    const outcomes = await Promise.allSettled(Array.from({ length: 5 }, () => subject.acquire()));
    expect(outcomes.map(({ reason }) => reason.cause.message)).toEqual(Array(5).fill('refused'));
    expect(world.signals).toHaveLength(5);
    world.hooks.open = undefined;
    expect(await subject.use((value) => value.id)).toBe(1);
  });

  test('opens for min are still paced, and ready fails at once', async () => {
    const { source, common, world, clock } = setUp();
    world.hooks.open = refuse;
    const subject = pool(source, { min: 1, retryOpen: false, ...common });
    await clock.advance(1000);
    expect(world.signals.length).toBeLessThan(10);
    await expect(subject.ready()).rejects.toMatchObject({ code: 'OPEN_FAILED' });
  });

  test('a caller whose own open is under way does not fail with that of one who left', async () => {
    const { source, common, world, clock } = setUp();
    const subject = pool(source, { retryOpen: false, ...common });
    world.hooks.open = () => sleep(clock, 10).then(refuse);
    follow(subject.acquire({ timeoutMs: 5 }));
    world.hooks.open = () => sleep(clock, 20);
    const second = follow(subject.acquire());
    await clock.advance(20);
    expect(second.state).toBe('resolved');
  });
});
