import { cache, gated, lazy, resource } from 'leasehold';
import { ManualClock } from 'leasehold/testing';
import { describe, expect, test } from 'vitest';
import { fakes, follow, handWritten, recordingLogger, sleep } from '../../support/fakes.js';

const commonOptions = () => ({ clock: new ManualClock(), logger: recordingLogger() });

describe.each(
  Object.entries({
    'a value of a new recipe': (recipe) => () => resource(recipe),
    'a value behind a gate': (recipe, common) => () => gated(resource(recipe), resource({ open: () => ({}) }), common),
    'a strategy': (recipe, common) => {
      const source = lazy(resource(recipe), common);
      return () => source;
    },
    "a user's strategy": (recipe, common) => {
      const source = handWritten(lazy(resource(recipe), common));
      return () => source;
    },
  }),
)('a reload that gives the same object, as %s', (_name, loaderOf) => {
  function setUp() {
    const common = commonOptions();
    const object = { closes: 0, openMs: 0 };
    const recipe = { open: () => sleep(common.clock, object.openMs).then(() => object), close: () => object.closes++ };
    const subject = cache(loaderOf(recipe, common), { max: 5, refreshAfterMs: 100, openTimeoutMs: 50, ...common });
    const settle = async (promise, ms = 0) => {
      await common.clock.advance(ms);
      return promise;
    };
    return { subject, object, settle, clock: common.clock };
  }

  test('keeps it open through refreshes, and closes it once', async () => {
    const { subject, object, settle } = setUp();
    for (let i = 0; i < 4; i++) await settle(subject.get('a'), 100);
    expect(subject.stats().removedBy.replaced).toBe(3);
    expect(object.closes).toBe(0);
    await settle(subject.close());
    expect(object.closes).toBe(1);
  });

  test('keeps it open for an old holder, while later loads come and go', async () => {
    const { subject, object, settle } = setUp();
    const handle = await settle(subject.acquire('a'));
    for (let i = 0; i < 2; i++) await settle(subject.invalidate('a') && subject.get('a'));
    await settle(subject.invalidate('a'));
    expect(object.closes).toBe(0);
    await settle(handle.release());
    expect(object.closes).toBe(1);
  });

  test('keeps it open when the refresh comes too late', async () => {
    const { subject, object, settle } = setUp();
    await settle(subject.get('a'), 100);
    object.openMs = 80;
    await settle(subject.get('a'), 90);
    expect(object.closes).toBe(0);
    await settle(subject.close());
    expect(object.closes).toBe(1);
  });
});

test('a cache that a refresh gives again stays open', async () => {
  const common = commonOptions();
  const inner = cache((key) => key, { max: 5, ...common });
  const subject = cache(() => inner, { max: 5, refreshAfterMs: 100, ...common });
  for (let i = 0; i < 3; i++) {
    expect(await subject.use('a', (each) => each.get(i))).toBe(i);
    await common.clock.advance(100);
  }
  await subject.close();
  await expect(inner.get(1)).rejects.toMatchObject({ code: 'CLOSED' });
});

describe('loaders that read their own cache', () => {
  function setUp(max, needs) {
    const common = commonOptions();
    const world = fakes();
    const loads = [];
    const subject = cache(
      async (key) => {
        loads.push(key);
        await sleep(common.clock, 1);
        await Promise.all(needs(key).map((other) => subject.get(other)));
        await sleep(common.clock, 1);
        return world.source;
      },
      { max, ...common },
    );
    return { subject, world, loads, clock: common.clock };
  }

  test.each([
    ['the same key', 100, 100, (key) => (key === 'shared' ? [] : ['shared'])],
    ['the same key, with more misses than room', 10, 100, (key) => (key === 'shared' ? [] : ['shared'])],
    ['a key each', 10, 50, (key) => (key >= 0 ? [-1 - key] : [])],
    ['a chain longer than max', 1, 6, (key) => (key > 0 ? [key - 1] : [])],
    ['two keys at once, recursively', 3, 8, (key) => (key > 1 ? [key - 1, key - 2] : [])],
  ])('all finish within max when they need %s', async (_name, max, misses, needs) => {
    const { subject, world, clock } = setUp(max, needs);
    const cached = follow(subject.get('shared'));
    await clock.advance(2);
    expect(cached.state).toBe('resolved');
    const all = follow(Promise.all(Array.from({ length: misses }, (_, key) => subject.get(misses - 1 - key))));
    await clock.advance(1000);
    expect(all.state).toBe('resolved');
    expect(world.peak).toBeLessThanOrEqual(max);
    await subject.close();
    expect(world.unbalanced).toEqual([]);
  });

  test('all finish when a holder has part of the room', async () => {
    const { subject, world, clock } = setUp(10, (key) => (key >= 0 ? ['shared'] : []));
    const held = follow(subject.acquire('held'));
    await clock.advance(2);
    expect(held.state).toBe('resolved');
    const all = follow(Promise.all(Array.from({ length: 10 }, (_, key) => subject.get(key))));
    await clock.advance(1000);
    expect(all.state).toBe('resolved');
    expect(world.peak).toBeLessThanOrEqual(10);
  });

  describe('and hold one key while they ask for a second', () => {
    function setUpHolding(max, first, second) {
      const common = commonOptions();
      const world = fakes({ close: () => sleep(common.clock, 1) });
      const subject = cache(
        async (key) => {
          await sleep(common.clock, typeof key === 'number' ? 1 + (key % 3) : 1);
          const askForSecond = () => sleep(common.clock, 3).then(() => subject.get(second(key)));
          if (typeof key === 'number') await subject.use(first(key), askForSecond);
          return world.source;
        },
        { max, ...common },
      );
      async function getAll(keys) {
        const all = follow(Promise.all(keys.map((key) => subject.get(key))));
        await common.clock.advance(5000);
        return all.state;
      }
      return { getAll, world, subject, clock: common.clock };
    }
    const keys = { shared: (prefix) => () => prefix, own: (prefix) => (key) => prefix + key };
    const numbers = (count) => Array.from({ length: count }, (_, key) => key);

    test.each([
      ['shared', 'shared', 100, 100],
      ['shared', 'own', 20, 20],
      ['own', 'shared', 20, 20],
      ['own', 'own', 20, 20],
      ['own', 'own', 7, 60],
      ['own', 'own', 4, 30],
      ['own', 'own', 2, 5],
    ])('all finish when the first is %s and the second %s, with max %i and %i misses', async (a, b, max, misses) => {
      const { getAll, world } = setUpHolding(max, keys[a]('a'), keys[b]('b'));
      expect(await getAll(numbers(misses))).toBe('resolved');
      expect(world.peak).toBeLessThanOrEqual(max);
    });

    test('the timeout names the cause if max has no room for both keys', async () => {
      const { subject, clock } = setUpHolding(1, keys.own('a'), keys.own('b'));
      const caller = follow(subject.get(0, { timeoutMs: 100 }));
      await clock.advance(100);
      expect(caller.error.message).toMatch(/no room \(max is 1; 1 held.*Its loader waits for another key/);
    });

    test('all finish when the cache fills up only through their hits', async () => {
      const { getAll, world } = setUpHolding(20, keys.own('a'), keys.own('b'));
      await getAll(numbers(10).map(keys.own('a')));
      expect(await getAll(numbers(10))).toBe('resolved');
      expect(world.peak).toBeLessThanOrEqual(20);
    });
  });

  test('all finish when some wait for a load that has yet to ask for its own key', async () => {
    const { subject, world, clock } = setUp(10, (key) => (key > 0 ? [0] : key === 0 ? ['shared'] : []));
    const all = follow(Promise.all(Array.from({ length: 10 }, (_, key) => subject.get(key))));
    await clock.advance(1000);
    expect(all.state).toBe('resolved');
    expect(world.peak).toBeLessThanOrEqual(10);
  });

  test.each([1, 2, 3, 4])('closing after %i ms leaves nothing behind', async (ms) => {
    const { subject, world, clock } = setUp(1, (key) => (key > 0 ? [key - 1] : []));
    const caller = follow(subject.get(2));
    await clock.advance(ms);
    const closing = follow(subject.close());
    await clock.advance(5);
    expect(closing.state).toBe('resolved');
    expect(caller.error.code).toBe('CLOSED');
    expect(world.unbalanced).toEqual([]);
  });

  test('a loader need not wait for the key that it asks for', async () => {
    const asked = [];
    const subject = cache(
      (key) => {
        if (key === 1) asked.push(subject.get(2));
        return key;
      },
      { max: 1, ...commonOptions() },
    );
    expect(await subject.get(1)).toBe(1);
    expect(await asked[0]).toBe(2);
  });
});

describe.each(
  Object.entries({
    lazy,
    cache: (source, common) => cache(() => source, { max: 5, ...common }).at('upper'),
  }),
)('%s over a key of a cache', (_name, strategy) => {
  test.each([0, 1, 2, 3, 4, 5, 6])(
    'a caller who comes after a discard, %i ticks in, gets a fresh value',
    async (ticks) => {
      const common = commonOptions();
      const world = fakes();
      const lower = cache(() => world.source, { max: 5, ...common });
      const upper = strategy(lower.at('key'), common);
      const handle = await lower.acquire('key');
      const early = upper.use((value) => value.id);
      for (let tick = 0; tick < ticks; tick++) await null;
      void handle.discard();
      expect(await upper.use((value) => value.id)).toBe(2);
      expect(await early).toBe(1);
      await upper.close();
      await lower.close();
      expect(world.unbalanced).toEqual([]);
    },
  );
});
