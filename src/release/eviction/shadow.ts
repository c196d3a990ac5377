/** The most hits that the policy can be ahead by, as a share of the entries: past gains must not hide a change. */
const MAX_LEAD = 0.1;
/** How far it must fall behind before that counts as more than chance. */
const MAX_LAG = 0.02;
/** In a small cache, both shares are taken of this many entries. */
const MIN_ENTRIES = 400;

/**
 * Compares the hits of a policy with those of an LRU of the same size, without storing that LRU's entries.
 *
 * An LRU holds a key until a cacheful of other keys has been used. So it is enough to measure, round after round,
 * how long that takes. Times are the policy's counts of uses, and may wrap.
 */
export class ShadowLru {
  readonly #max: number;
  #roundStart = 0;
  /** The weight of the distinct keys that were used in this round. */
  #seen = 0;
  /** How long the last round took: the age up to which an LRU has a key. */
  #maxAge = 2 ** 29;
  /** Hits that only the policy had, less those that only the LRU had. */
  #lead = 0;

  constructor(max: number) {
    this.#max = max;
  }

  /** Whether this use is the key's first of the round, and so must be counted. */
  isNew(lastUse: number): boolean {
    return ((lastUse - this.#roundStart) | 0) <= 0;
  }

  count(now: number, weight: number): void {
    this.#seen += weight;
    if (this.#seen < this.#max) return;
    this.#maxAge = (now - this.#roundStart) >>> 0;
    this.#roundStart = now;
    this.#seen = 0;
  }

  /** Scores a hit on a key that was last used `age` ago. */
  hit(age: number, entries: number): void {
    if (age > this.#maxAge && this.#lead < MAX_LEAD * Math.max(entries, MIN_ENTRIES)) this.#lead++;
  }

  /** Scores a miss. True if the LRU would have hit, and is clearly ahead already. */
  miss(age: number, entries: number): boolean {
    if (age > this.#maxAge) return false;
    if (this.#lead <= -MAX_LAG * Math.max(entries, MIN_ENTRIES)) return true;
    this.#lead--;
    return false;
  }
}
