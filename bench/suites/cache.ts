import { type Figures, rateInTurns, type Suite } from '../harness.js';
import { zipfKeys } from '../keys.js';

const MAX = 10_000;
/** How many different keys each load has. With 100,000, an LRU misses about a quarter of the calls. */
const UNIVERSE: Record<string, number> = { 'Zipf with misses': 100_000, 'only hits': MAX };

type Loop = (keys: readonly string[]) => Promise<void>;
type Fetch = (key: string) => Promise<object>;

/** Each contender writes its own loop, so that it pays for its own awaits and for no wrapper's. */
const contender =
  (make: (fetch: Fetch) => Promise<Loop>) =>
  async (load: string, _setting: unknown, scale: number): Promise<Figures> => {
    const names = Array.from({ length: UNIVERSE[load] ?? 0 }, (_, key) => `tenant ${key}`);
    const keys = Array.from(zipfKeys(300_000, names.length), (key) => names[key] as string);
    let misses = 0;
    const loop = await make(async () => ({ serial: ++misses }));
    await loop(keys);
    misses = 0;
    let calls = 0;
    const rate = await rateInTurns({ warmUpMs: 200, durationMs: 1200, scale }, async (ms) => {
      const [endAt, before] = [performance.now() + ms, calls];
      for (; performance.now() < endAt; calls += keys.length) await loop(keys);
      return calls - before;
    });
    return { rate, misses: (100 * misses) / calls };
  };

type Work = (value: object) => unknown;

const ours = (work: Work, { closes = false, ttlMs = Infinity, policy = 'tinyLfu' as 'tinyLfu' | 'lru' } = {}) =>
  contender(async (fetch) => {
    const { cache, resource, [policy]: eviction } = await import('leasehold');
    const load = closes ? (key: string) => resource({ open: () => fetch(key), close() {} }) : fetch;
    const subject = cache<string, object>(load, { max: MAX, ttlMs, eviction: eviction() });
    return async (keys) => {
      for (let i = 0; i < keys.length; i++) await subject.use(keys[i] as string, work);
    };
  });

const lruCache = (options = {}) =>
  contender(async (fetchMethod) => {
    const { LRUCache } = await import('lru-cache');
    const subject = new LRUCache<string, object>({ max: MAX, fetchMethod, ...options });
    return async (keys) => {
      for (let i = 0; i < keys.length; i++) await subject.fetch(keys[i] as string);
    };
  });

export const suite: Suite = {
  title: 'Cache of 10,000: use, against fetch',
  metrics: [
    { name: 'rate', unit: 'per second', better: 'higher' },
    { name: 'misses', unit: '%', better: 'lower' },
  ],
  loads: Object.keys(UNIVERSE),
  contenders: {
    leasehold: ours((value) => value),
    // The default policy misses less. This one has the very same misses as lru-cache.
    'leasehold, lru()': ours((value) => value, { policy: 'lru' }),
    'leasehold, resources': ours((value) => value, { closes: true }),
    'leasehold, async work': ours(async (value) => value),
    'leasehold, ttl': ours((value) => value, { ttlMs: 600_000 }),
    'lru-cache': lruCache(),
    'lru-cache, ttl': lruCache({ ttl: 600_000 }),
    // By default it keeps its reading of the clock until a timer fires. Like this it reads it on each hit, as leasehold does.
    'lru-cache, exact ttl': lruCache({ ttl: 600_000, ttlResolution: 0 }),
  },
  targets: [
    { contender: 'leasehold', against: ['lru-cache'], atLeast: 2, loads: ['Zipf with misses'] },
    { contender: 'leasehold', against: ['lru-cache'], atLeast: 0.75, loads: ['only hits'] },
    { contender: 'leasehold, lru()', against: ['lru-cache'] },
    { contender: 'leasehold, resources', against: ['lru-cache'] },
    { contender: 'leasehold, async work', against: ['lru-cache'] },
    { contender: 'leasehold, ttl', against: ['lru-cache, ttl'], atLeast: 0.75 },
    { contender: 'leasehold, ttl', against: ['lru-cache, exact ttl'] },
  ],
};
