import type { Context } from '../../core/context.js';
import { ignore, isThenable } from '../../core/support/async.js';
import { shaped, show } from '../../core/support/options.js';
import { describe } from '../../core/support/redact.js';
import { lru } from './lru.js';
import type { EvictionEntry, EvictionPolicy, Evictor } from './policy.js';

export const evictionRule = shaped('an EvictionPolicy, such as lru()', 'create');

export const UNRANKED = -1;

export interface Ranked<K> extends EvictionEntry<K> {
  /** What the evictor knows it by, or `UNRANKED`. Only the ranking writes it. */
  id: number;
}

/**
 * The entries that an owner could evict, in its policy's order. It assigns the ids, and shields
 * the owner from a user's policy: one that throws or gives an unknown id is logged and replaced by `lru()`.
 * The policy may call back into the owner, so all state is updated before each call to it.
 */
export class Ranking<K, E extends Ranked<K>> {
  readonly #context: Context;
  readonly #max: number;
  readonly #entries: (E | undefined)[] = [];
  readonly #freeIds: number[] = [];
  #evictor!: Evictor<K>;

  constructor(context: Context, policy: EvictionPolicy<K>, max: number) {
    this.#context = context;
    this.#max = max;
    try {
      this.#evictor = synchronous(policy.create({ max }));
    } catch (error) {
      this.#replacePolicy(error);
    }
  }

  add(entry: E): void {
    const { key, weight, uses } = entry;
    entry.id = this.#freeIds.pop() ?? this.#entries.length;
    this.#entries[entry.id] = entry;
    try {
      synchronous(this.#evictor.add(entry.id, { key, weight, uses }));
    } catch (error) {
      this.#replacePolicy(error);
    }
  }

  touch({ id }: E): void {
    if (id === UNRANKED) return;
    try {
      synchronous(this.#evictor.touch(id));
    } catch (error) {
      this.#replacePolicy(error);
    }
  }

  remove(entry: E): void {
    const { id } = entry;
    if (id === UNRANKED) return;
    entry.id = UNRANKED;
    this.#entries[id] = undefined;
    this.#freeIds.push(id);
    try {
      synchronous(this.#evictor.remove(id));
    } catch (error) {
      this.#replacePolicy(error);
    }
  }

  /** Takes out the entry that should go first. Gives `undefined` only when there is none. */
  shift(): E | undefined {
    if (this.#freeIds.length === this.#entries.length) return undefined;
    let entry: E | undefined;
    try {
      const id = synchronous(this.#evictor.victim());
      entry = typeof id === 'number' ? this.#entries[id] : undefined;
      if (entry === undefined) throw new Error(`victim() gave ${show(id)}, which is not the id of an entry`);
    } catch (error) {
      this.#replacePolicy(error);
      return this.shift();
    }
    this.remove(entry);
    return entry;
  }

  #replacePolicy(err: unknown): void {
    this.#evictor = lru().create({ max: this.#max });
    for (const entry of this.#entries) if (entry !== undefined) this.#evictor.add(entry.id, entry);
    const message = `falls back on lru(), because its eviction policy failed: ${describe(err)}`;
    this.#context.log('warn', 'hook-failed', message, { hook: 'eviction', err });
  }
}

function synchronous<R>(result: R): R {
  if (result === undefined || !isThenable(result)) return result;
  result.then(undefined, ignore);
  throw new Error('a method returned a promise, but all must be synchronous');
}
