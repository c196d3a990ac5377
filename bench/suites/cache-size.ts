import { cache, type EvictionPolicy, lru, tinyLfu } from 'leasehold';
import { LRUCache } from 'lru-cache';
import type { Figures, Suite } from '../harness.js';

interface Subject {
  get(key: number): Promise<unknown>;
  /** Holds a key for as long as the subject lives. */
  hold?(key: number): Promise<unknown>;
}

const load = async (key: number): Promise<number> => key;

function bytesInUse(): number {
  // The memory of a dead typed array is given back only by the second collection.
  globalThis.gc?.();
  globalThis.gc?.();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

/** Keys and values are small numbers, so that all the memory that is counted is the cache's own. */
const contender =
  (make: (max: number) => Subject) =>
  async (entries: string, _setting: unknown, scale: number): Promise<Figures> => {
    const max = Number.parseInt(entries.replaceAll(',', ''), 10);
    const calls = 200_000 * scale;
    const before = bytesInUse();
    const subject = make(max);
    const time = async (count: number, keyOf: (call: number) => number): Promise<number> => {
      const startedAt = performance.now();
      for (let call = 0; call < count; call++) await subject.get(keyOf(call));
      return ((performance.now() - startedAt) / count) * 1e6;
    };
    let fresh = 0;
    await time(max, () => fresh++);
    // A prime stride visits the entries in no order that the processor's cache could follow.
    const hit = await time(calls, (call) => (call * 7919) % max);
    const miss = await time(calls, () => fresh++);
    const figures = { hit, miss, memory: (bytesInUse() - before) / max };
    if (subject.hold === undefined) return figures;
    for (let held = 0; held < 0.99 * max; held++) await subject.hold(fresh++);
    return { ...figures, 'miss with 99% held': await time(Math.max(calls, max), () => fresh++) };
  };

const ours = (eviction: EvictionPolicy, ttlMs = Infinity) =>
  contender((max) => {
    const subject = cache(load, { max, eviction, ttlMs });
    return { get: (key) => subject.get(key), hold: (key) => subject.acquire(key) };
  });

export const suite: Suite = {
  title: 'Large caches',
  metrics: [
    { name: 'hit', unit: 'ns', better: 'lower' },
    { name: 'miss', unit: 'ns', better: 'lower' },
    { name: 'miss with 99% held', unit: 'ns', better: 'lower' },
    { name: 'memory', unit: 'bytes per entry', better: 'lower' },
  ],
  loads: ['100,000 entries', '1,000,000 entries'],
  contenders: {
    leasehold: ours(tinyLfu()),
    'leasehold lru()': ours(lru()),
    'leasehold, ttl': ours(tinyLfu(), 600_000),
    'lru-cache': contender((max) => {
      const subject = new LRUCache<number, number>({ max, fetchMethod: load });
      return { get: (key) => subject.fetch(key) };
    }),
  },
  targets: [{ contender: 'leasehold', against: ['lru-cache'], metric: 'memory' }],
  rounds: 3,
};
