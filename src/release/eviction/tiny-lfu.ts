/*
 * W-TinyLFU (Einziger, Friedman and Manes). New entries pass through an LRU window. The one that falls out
 * of it enters the main space only by beating that space's own victim, so scans and loops cannot flush
 * what is popular. In the main space, an entry that is used again moves from probation to protection.
 *
 * Two things differ from the paper, and both rest on ghosts, the memory of recently evicted keys:
 *
 * - The window is sized by ghost hits, as ARC sizes its lists, and not by climbing the hit ratio. A key that
 *   returns just after it left tells which side was too small, so the size follows a change of load at
 *   once and never has to probe under a steady one. While a plain LRU would be doing better, the window
 *   grows in long steps.
 * - A candidate also wins if it was used twice since the victim was last used, the test that LIRS makes.
 *   That lets a new working set in before its counts have caught up with the old one's.
 */
import { type Ghost, Ghosts } from './ghosts.js';
import { KeyHasher } from './hash.js';
import type { EvictionEntry, EvictionPolicy, Evictor } from './policy.js';
import { ensureIndex, Queues } from './queues.js';
import { ShadowLru } from './shadow.js';
import { FrequencySketch } from './sketch.js';

/**
 * Weighs how often against how lately each key was used, and shifts the balance as the load changes.
 * It withstands scans and loops, and comes close to `lru()` where only recency counts.
 */
export function tinyLfu(): EvictionPolicy {
  return { create: ({ max }) => new TinyLfu(max) };
}

const WINDOW = 0;
const PROBATION = 1;
const PROTECTED = 2;

/** The window's first and smallest share of the whole. */
const MIN_WINDOW = 0.005;
/** The share of the main space that is protected. */
const PROTECTED_SHARE = 0.7;
/** A ghost is a near miss if this share of the entries, given to its side, would have kept it. */
const NEAR = 0.1;
/** How many entries' worth of room one ghost hit moves. */
const STEP = 2;
/** The same while an LRU is ahead. The window must outgrow the gap between uses before that gap has passed again. */
const LONG_STEP = 8;
/** The fewest far misses that shrink the window: in a tiny cache, a cacheful of them can be chance. */
const MIN_FAR_MISSES = 64;

// The cells of an entry's record. Times are counts of uses; they wrap, so only differences are compared.
/** The segment in the low two bits. Above them, the sketch's generation in which its count was found full, plus 1. */
const STATE = 0;
const HASH = 1;
const LAST_USE = 2;
const USE_BEFORE = 3;
const CELLS = 4;
const SEGMENT_MASK = 3;
/** The age given to a use that is not remembered. */
const LONG_AGO = 2 ** 30;

class TinyLfu implements Evictor {
  readonly #max: number;
  readonly #segments = new Queues(3);
  readonly #segmentWeights = new Float64Array(3);
  readonly #hasher = new KeyHasher();
  readonly #sketch = new FrequencySketch();
  readonly #ghosts = new Ghosts();
  readonly #shadow: ShadowLru;
  #records = new Int32Array(0);
  /** Ids past its end weigh 1, so that a cache without weights keeps none. */
  #weights = new Float64Array(0);
  #entries = 0;
  #now = 0;
  /** The weight that the window should have. The segments drift towards it as entries come and go. */
  #window: number;
  /** Far misses that a much larger main space would have saved, less the hits of the window. */
  #farMisses = 0;

  constructor(max: number) {
    this.#max = max;
    this.#window = MIN_WINDOW * max;
    this.#shadow = new ShadowLru(max);
  }

  add(id: number, { key, weight, uses }: EvictionEntry): void {
    const at = CELLS * id;
    this.#records = ensureIndex(this.#records, at + CELLS);
    const hash = this.#hasher.hash(key);
    const ghost = this.#ghosts.take(hash);
    this.#now = (this.#now + 1) | 0;
    this.#records[at + STATE] = WINDOW;
    this.#records[at + HASH] = hash;
    this.#records[at + LAST_USE] = this.#now;
    this.#records[at + USE_BEFORE] = ghost ? ghost.lastUse : this.#now - LONG_AGO;
    this.#setWeight(id, weight);
    this.#segments.push(WINDOW, id);
    this.#addWeight(WINDOW, weight);
    this.#sketch.fit(++this.#entries);
    this.#sketch.increment(hash);
    if (uses > 1) this.#sketch.raise(hash, uses);
    if (ghost) this.#adapt(ghost);
    if (!ghost || this.#shadow.isNew(ghost.lastUse)) this.#shadow.count(this.#now, weight);
    this.#spill(id);
  }

  touch(id: number): void {
    const records = this.#records;
    const at = CELLS * id;
    const state = records[at + STATE] as number;
    const segment = state & SEGMENT_MASK;
    const lastUse = records[at + LAST_USE] as number;
    this.#now = (this.#now + 1) | 0;
    records[at + USE_BEFORE] = lastUse;
    records[at + LAST_USE] = this.#now;
    // A key that was used in this round already is young enough for an LRU to have it too.
    const first = this.#shadow.isNew(lastUse);
    if (first) {
      this.#shadow.hit((this.#now - lastUse) >>> 0, this.#entries);
      this.#shadow.count(this.#now, this.#weight(id));
    }
    if (segment === WINDOW) {
      // Not counted: a burst of uses right after the first says little about the long run.
      this.#segments.move(WINDOW, id);
      if (this.#farMisses > 0) this.#farMisses--;
      return;
    }
    const sketch = this.#sketch;
    // Most hits are on keys whose counts are full, and those can skip the sketch.
    const full = ((sketch.generation + 1) << 2) | segment;
    if (state !== full && !sketch.increment(records[at + HASH] as number)) records[at + STATE] = full;
    // A protected entry that was used in this round is far from being demoted, so it is moved only once a round.
    if (segment !== PROTECTED) this.#protect(id);
    else if (first) this.#segments.move(PROTECTED, id);
  }

  remove(id: number): void {
    this.#segments.remove(id);
    this.#addWeight(this.#segmentOf(id), -this.#weight(id));
    this.#entries--;
  }

  victim(): number | undefined {
    const id = this.#chooseVictim();
    if (id !== undefined) {
      const rejected = this.#segmentOf(id) === WINDOW;
      this.#ghosts.remember(this.#cell(id, HASH), rejected, this.#cell(id, LAST_USE), this.#entries);
    }
    return id;
  }

  #chooseVictim(): number | undefined {
    const candidate = this.#segments.first(WINDOW);
    const resident = this.#segments.first(PROBATION) ?? this.#segments.first(PROTECTED);
    if (candidate === undefined || resident === undefined) return candidate ?? resident;
    // Room is made before the newcomer is added, so the window must have space for one more.
    if (this.#weightOf(WINDOW) + this.#weight(candidate) <= this.#window) return resident;
    if (!this.#beats(candidate, resident)) return candidate;
    this.#transfer(candidate, PROBATION);
    return resident;
  }

  #beats(candidate: number, resident: number): boolean {
    if (((this.#cell(candidate, USE_BEFORE) - this.#cell(resident, LAST_USE)) | 0) > 0) return true;
    // A lead of one is ignored: in a loop, it means only that the candidate came first.
    return this.#sketch.estimate(this.#cell(candidate, HASH)) > this.#sketch.estimate(this.#cell(resident, HASH)) + 1;
  }

  #protect(id: number): void {
    this.#transfer(id, PROTECTED);
    while (this.#weightOf(PROTECTED) > PROTECTED_SHARE * (this.#max - this.#window)) {
      const oldest = this.#segments.first(PROTECTED);
      if (oldest === undefined) break;
      this.#transfer(oldest, PROBATION);
    }
  }

  /** While the main space has room, what overflows the window enters it without an admission test. */
  #spill(newest: number): void {
    while (this.#weightOf(WINDOW) > this.#window) {
      const oldest = this.#segments.first(WINDOW) as number;
      const main = this.#weightOf(PROBATION) + this.#weightOf(PROTECTED);
      if (oldest === newest || main >= this.#max - this.#window) return;
      this.#transfer(oldest, PROBATION);
    }
  }

  /**
   * A near miss resizes the window at once. A far one could be mended only by a large move, at the cost of the
   * other side's hits. So the window grows for it only while an LRU is ahead, and shrinks only once such misses
   * outnumber the window's hits by a whole cacheful.
   */
  #adapt({ rejected, distance, lastUse }: Ghost): void {
    const entries = this.#entries;
    const inWindow = (entries * this.#window) / this.#max;
    const behind = this.#shadow.miss((this.#now - lastUse) >>> 0, entries);
    if (behind && rejected) {
      this.#resizeWindow(LONG_STEP);
    } else if (distance < NEAR * entries) {
      this.#resizeWindow(rejected ? STEP : -STEP);
    } else if (!rejected || distance >= entries - inWindow) {
      // No window could keep this key, but in the main space the window's room would keep some keys like it.
      if (this.#farMisses > Math.max(entries, MIN_FAR_MISSES)) this.#resizeWindow(-STEP);
      else this.#farMisses += Math.min(1, inWindow / distance);
    }
  }

  #resizeWindow(entries: number): void {
    const total = this.#weightOf(WINDOW) + this.#weightOf(PROBATION) + this.#weightOf(PROTECTED);
    const wanted = this.#window + (entries * total) / this.#entries;
    this.#window = Math.min(this.#max, Math.max(MIN_WINDOW * this.#max, wanted));
  }

  #transfer(id: number, segment: number): void {
    const weight = this.#weight(id);
    this.#addWeight(this.#segmentOf(id), -weight);
    this.#addWeight(segment, weight);
    this.#records[CELLS * id + STATE] = (this.#cell(id, STATE) & ~SEGMENT_MASK) | segment;
    this.#segments.move(segment, id);
  }

  #weight(id: number): number {
    return id < this.#weights.length ? (this.#weights[id] as number) : 1;
  }

  #setWeight(id: number, weight: number): void {
    const { length } = this.#weights;
    if (id >= length && weight === 1) return;
    this.#weights = ensureIndex(this.#weights, id).fill(1, length);
    this.#weights[id] = weight;
  }

  #segmentOf(id: number): number {
    return this.#cell(id, STATE) & SEGMENT_MASK;
  }

  #cell(id: number, cell: number): number {
    return this.#records[CELLS * id + cell] as number;
  }

  #weightOf(segment: number): number {
    return this.#segmentWeights[segment] as number;
  }

  #addWeight(segment: number, weight: number): void {
    this.#segmentWeights[segment] = this.#weightOf(segment) + weight;
  }
}
