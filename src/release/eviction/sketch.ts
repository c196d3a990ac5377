import { scramble } from './hash.js';

/** The most that a four-bit counter holds. */
const FULL = 15;
const PROBES = 4;
/** All counts are halved after this many uses for each entry of the cache, so that old uses count for less. */
const USES_PER_HALVING = 16;

/**
 * Estimates how often each key was used of late, also when it is not cached: a count-min sketch with
 * eight four-bit counters for each entry. An estimate can be too high, when keys share counters.
 */
export class FrequencySketch {
  /** How often the counts have been halved. A count that was found full stays full until this changes. */
  generation = 0;
  #words = new Int32Array(64);
  #entries = 1;
  #uses = 0;

  /** Follows the number of entries, since a bound on weight does not tell how many there will be. */
  fit(entries: number): void {
    this.#entries = entries;
    const words = this.#words;
    if (entries <= words.length) return;
    // A counter's index gains one high bit, so two copies side by side keep every estimate.
    this.#words = new Int32Array(2 * words.length);
    this.#words.set(words);
    this.#words.set(words, words.length);
  }

  estimate(hash: number): number {
    const words = this.#words;
    const stride = scramble(hash) | 1;
    let least = FULL;
    for (let probe = 0, counter = hash; probe < PROBES; probe++, counter = (counter + stride) | 0) {
      const count = ((words[(counter >>> 3) & (words.length - 1)] as number) >>> ((counter & 7) << 2)) & FULL;
      if (count < least) least = count;
    }
    return least;
  }

  /** Counts one use, or gives false if the count is full. Only the lowest counters rise: the others overstate. */
  increment(hash: number): boolean {
    const least = this.estimate(hash);
    if (least === FULL) return false;
    const words = this.#words;
    const stride = scramble(hash) | 1;
    for (let probe = 0, counter = hash; probe < PROBES; probe++, counter = (counter + stride) | 0) {
      const index = (counter >>> 3) & (words.length - 1);
      const shift = (counter & 7) << 2;
      const word = words[index] as number;
      if (((word >>> shift) & FULL) === least) words[index] = word + (1 << shift);
    }
    // The second term keeps halving O(1) amortised in a table that was once needed for far more entries.
    if (++this.#uses >= Math.max(USES_PER_HALVING * this.#entries, words.length)) this.#halve();
    return true;
  }

  /** Raises the estimate to `uses`, for an entry that was used before it was added. */
  raise(hash: number, uses: number): void {
    for (let missing = Math.min(uses, FULL) - this.estimate(hash); missing > 0; missing--) this.increment(hash);
  }

  #halve(): void {
    const words = this.#words;
    for (let i = 0; i < words.length; i++) words[i] = ((words[i] as number) >>> 1) & 0x77777777;
    this.#uses >>>= 1;
    this.generation++;
  }
}
