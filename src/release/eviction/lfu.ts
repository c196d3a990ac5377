import type { EvictionEntry, EvictionPolicy, Evictor } from './policy.js';
import { ensureIndex, Queues } from './queues.js';

/**
 * Evicts the entry that has been used least often and, among equals, the one whose last use is oldest.
 * Counts never fade, and those above 128 are compared to within about 4%.
 */
export function lfu(): EvictionPolicy {
  return { create: () => new Lfu() };
}

/** A fixed number of levels lets an entry arrive with any count in O(1). The two scales meet at 128. */
function levelOf(uses: number): number {
  return uses <= 128 ? uses : 16 + Math.floor(16 * Math.log2(uses));
}

const LEVELS = levelOf(Number.MAX_SAFE_INTEGER) + 1;

class Lfu implements Evictor {
  readonly #levels = new Queues(LEVELS);
  #uses = new Float64Array(0);
  /** Every level below this one is empty. */
  #lowest = LEVELS;

  add(id: number, { uses }: EvictionEntry): void {
    const level = levelOf(uses);
    this.#uses = ensureIndex(this.#uses, id);
    this.#uses[id] = uses;
    this.#levels.push(level, id);
    this.#lowest = Math.min(this.#lowest, level);
  }

  touch(id: number): void {
    const uses = (this.#uses[id] as number) + 1;
    this.#uses[id] = uses;
    this.#levels.move(levelOf(uses), id);
  }

  remove(id: number): void {
    this.#levels.remove(id);
  }

  victim(): number | undefined {
    for (; this.#lowest < LEVELS; this.#lowest++) {
      const id = this.#levels.first(this.#lowest);
      if (id !== undefined) return id;
    }
    return undefined;
  }
}
