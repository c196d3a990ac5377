/** What is remembered of an evicted key: a ghost entry, as ARC calls it. */
export interface Ghost {
  /** Whether it left from the window, without having been admitted to the main space. */
  readonly rejected: boolean;
  /** How many keys have left the same way since: with that many more entries there, it would have stayed. */
  readonly distance: number;
  readonly lastUse: number;
}

const HASH = 0;
const SEQUENCE = 1;
const LAST_USE = 2;
const CELLS = 3;

/**
 * Remembers recently evicted keys by their hashes, in about two slots for each entry of the cache.
 * A new ghost overwrites the one in its slot, which only makes the tuning less exact.
 */
export class Ghosts {
  /** Empty until the first eviction, so that a cache which never fills does not pay for it. */
  #table = new Int32Array(0);
  #slots = 0;
  /** Evictions are numbered in steps of two: odd for rejected keys, even for the others. They may wrap. */
  readonly #sequences = Int32Array.of(0, 1);

  remember(hash: number, rejected: boolean, lastUse: number, entries: number): void {
    if (2 * entries > this.#slots) {
      this.#slots = Math.max(128, Math.ceil(2.5 * entries));
      this.#table = new Int32Array(CELLS * this.#slots);
    }
    const side = rejected ? 1 : 0;
    const sequence = (this.#sequences[side] as number) + 2;
    const at = this.#offsetOf(hash);
    this.#sequences[side] = sequence;
    this.#table[at + HASH] = hash;
    this.#table[at + SEQUENCE] = sequence;
    this.#table[at + LAST_USE] = lastUse;
  }

  /** Finds the ghost of a key that has come back, and forgets it. */
  take(hash: number): Ghost | undefined {
    if (this.#slots === 0) return undefined;
    const table = this.#table;
    const at = this.#offsetOf(hash);
    if (table[at + HASH] !== hash) return undefined;
    table[at + HASH] = 0;
    const sequence = table[at + SEQUENCE] as number;
    return {
      rejected: (sequence & 1) === 1,
      distance: ((this.#sequences[sequence & 1] as number) - sequence) >>> 1,
      lastUse: table[at + LAST_USE] as number,
    };
  }

  #offsetOf(hash: number): number {
    return CELLS * ((hash >>> 2) % this.#slots);
  }
}
