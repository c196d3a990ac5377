import { inspect } from 'node:util';
import { isError } from '../core/support/is-error.js';
import type { EvictionPolicy, Evictor } from '../release/eviction/index.js';

const METHODS = ['add', 'touch', 'remove', 'victim'] as const;
const WEIGHTS = [1, 1, 1, 0, 0.5, 3];
const ODD_KEYS: readonly unknown[] = [undefined, null, Number.NaN, 1.5, 7n, '', true, Symbol(), Object.create(null)];

/**
 * Drives an eviction policy as caches and pools do, and rejects with a message that names the first rule
 * it breaks. By default it meets keys of every type; if it is written for one, let `key` make the nth key.
 */
export async function checkEvictionPolicy<K = unknown>(
  policy: EvictionPolicy<K>,
  options: { key?: (n: number) => K } = {},
): Promise<void> {
  const key = options.key ?? ((n) => (n < ODD_KEYS.length ? ODD_KEYS[n] : n % 2 ? n : `key ${n}`) as K);
  for (const max of [1, 2, 10, 200]) exercise('victim() names an entry that was added and not removed', [max]);
  // One evictor at a time has passed, so a wrong victim now can only come from shared state.
  exercise('the evictors of one policy share no state', [20, 20]);

  function exercise(rule: string, sizes: number[]): void {
    const caches = sizes.map((max) => new SimulatedCache(policy, max, rule));
    let seed = 1;
    const below = (limit: number): number => {
      seed = (seed * 48_271) % 2_147_483_647;
      return seed % limit;
    };
    for (let step = 0; step < 3_000; step++) {
      const cache = caches[below(caches.length)] as SimulatedCache<K>;
      const n = below(3 * cache.max + ODD_KEYS.length);
      if (below(10) === 0) cache.invalidate(n);
      else cache.use(n, key, WEIGHTS[below(WEIGHTS.length)] as number, below(8) === 0 ? 1 + below(500) : 1);
    }
    for (const cache of caches) cache.evictDownTo(0);
  }
}

/** A cache without values. Keys are known by their numbers. */
class SimulatedCache<K> {
  readonly max: number;
  readonly #rule: string;
  readonly #evictor: Evictor<K>;
  readonly #idOfKey = new Map<number, number>();
  readonly #keyOfId = new Map<unknown, number>();
  readonly #freeIds: number[] = [];

  constructor(policy: EvictionPolicy<K>, max: number, rule: string) {
    this.max = max;
    this.#rule = rule;
    this.#evictor = call('create', () => policy.create({ max }));
    const missing = METHODS.find((method) => typeof this.#evictor?.[method] !== 'function');
    if (missing)
      throw ruleError('create() gives an object with add, touch, remove and victim', `${missing} is missing`);
  }

  use(n: number, key: (n: number) => K, weight: number, uses: number): void {
    const known = this.#idOfKey.get(n);
    if (known !== undefined) {
      call('touch', () => this.#evictor.touch(known));
      return;
    }
    this.evictDownTo(this.max - 1);
    const id = this.#freeIds.pop() ?? this.#idOfKey.size;
    const entry = { key: key(n), weight: Math.min(weight, this.max), uses };
    this.#idOfKey.set(n, id);
    this.#keyOfId.set(id, n);
    call('add', () => this.#evictor.add(id, entry));
  }

  invalidate(n: number): void {
    const id = this.#idOfKey.get(n);
    if (id === undefined) return;
    this.#idOfKey.delete(n);
    this.#keyOfId.delete(id);
    this.#freeIds.push(id);
    call('remove', () => this.#evictor.remove(id));
  }

  evictDownTo(size: number): void {
    while (this.#idOfKey.size > size) {
      const id = call('victim', () => this.#evictor.victim());
      const n = this.#keyOfId.get(id);
      if (n === undefined) {
        throw ruleError(
          this.#rule,
          `victim() gave ${inspect(id)}, and the ids were ${inspect([...this.#keyOfId.keys()])}`,
        );
      }
      this.invalidate(n);
    }
  }
}

function call<R>(method: string, invoke: () => R): R {
  let result: R;
  try {
    result = invoke();
  } catch (cause) {
    throw ruleError('no method throws', `${method}() threw ${isError(cause) ? cause : inspect(cause)}`, cause);
  }
  if (result instanceof Promise) {
    result.catch(() => {});
    throw ruleError('every method is synchronous', `${method}() returned a promise`);
  }
  return result;
}

function ruleError(rule: string, evidence: string, cause?: unknown): Error {
  return new Error(`The eviction policy breaks the rule that ${rule}: ${evidence}.`, { cause });
}
