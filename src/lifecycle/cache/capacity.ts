import { Link, List } from '../../core/support/list.js';
import { type Ranking, UNRANKED } from '../../release/eviction/ranking.js';
import type { Entry } from './entry.js';
import { Stage } from './stage.js';

/** Loads that no caller waits for. `Capacity` calls these methods only from `startLoads`. */
export interface BackgroundLoads<K> {
  readonly waiting: boolean;
  /** Called when no caller waits for room. Queues a load, or evicts for one. False if it did neither. */
  step(): boolean;
  /** Called when there is no room for `key`. True if it evicted a value for them, in place of the policy's victim. */
  evictFor(key: K): boolean;
}

/** What `Capacity` asks of the loads that it admits. */
export interface Loads<K, T> {
  start(entry: Entry<K, T>): void;
  /** Called when no eviction would let the next load begin. True if a load under way has given up its room. */
  makeRoom(): boolean;
  /** Which load may take the last room: `next`, another that waits for room, or none for now. */
  lastRoomFor(next: Entry<K, T>): Entry<K, T> | undefined;
}

/** The mean weight follows about this many of the latest loads. */
const MEAN_OVER = 16;

/**
 * Enforces `max`. It counts every entry in exactly one stage, lets loads begin in order of arrival as
 * they fit, and evicts for those that do not.
 *
 *     queued → opening → cached → draining → closing
 *              ↓     ↑
 *       suspended → requeued
 */
export class Capacity<K, T> {
  readonly max: number;
  /** The eviction order. It has every idle entry; a held one drops out when it is picked as a victim. */
  readonly ranking: Ranking<K, Entry<K, T>>;
  readonly queued = new Stage<Entry<K, T>>(new List());
  /**
   * Queued with a known weight, and first to go: refreshes that have found room, loads that proved too heavy, suspended
   * loads that can go on, and the keys that those wait for.
   */
  readonly requeued = new Stage<Entry<K, T>>(new List());
  readonly opening = new Stage<Entry<K, T>>(new List());
  /** Loads that have given up their room, while their loaders wait for other keys. */
  readonly suspended = new Stage<Entry<K, T>>(new List());
  readonly cached = new Stage<Entry<K, T>>();
  /** No longer cached, but still held. */
  readonly draining = new Stage<Entry<K, T>>(new List());
  readonly closing = new Stage<Entry<K, T>>(new List());
  /** How many of the cached entries are idle. */
  idle = 0;
  background: BackgroundLoads<K> | undefined = undefined;
  #idleWeight = 0;
  #meanWeight = 1;
  #weighings = 0;
  readonly #loads: Loads<K, T>;
  #admitting = false;
  #stopped = false;

  constructor(max: number, ranking: Ranking<K, Entry<K, T>>, loads: Loads<K, T>) {
    this.max = max;
    this.ranking = ranking;
    this.#loads = loads;
  }

  /** How many values exist. */
  get size(): number {
    return this.opening.count + this.cached.count + this.draining.count + this.closing.count;
  }

  get held(): number {
    return this.cached.count - this.idle + this.draining.count;
  }

  get weight(): number {
    return this.opening.weight + this.openWeight + this.closing.weight;
  }

  get openWeight(): number {
    return this.cached.weight + this.draining.weight;
  }

  /** Whether the loads under way leave no room for another, whatever is evicted or returned. */
  get fullOfLoads(): boolean {
    return this.opening.weight + this.#estimatedWeight > this.max;
  }

  /** Whether there would be no room for another load, whatever is evicted, if each load under way held one key. */
  get crowded(): boolean {
    return !this.couldFit(this.opening.weight + 2 * this.suspended.weight + this.#estimatedWeight);
  }

  /** What no eviction can free. It is exactly 0 when nothing is held, whatever the rounding. */
  get #heldWeight(): number {
    return this.draining.weight + (this.idle === this.cached.count ? 0 : this.cached.weight - this.#idleWeight);
  }

  /** What is reserved for a load of unknown weight. */
  get #estimatedWeight(): number {
    return Math.max(1, this.#meanWeight);
  }

  /** The entries that have no value yet. */
  pending(): Entry<K, T>[] {
    return [this.requeued, this.queued, this.opening, this.suspended].flatMap(
      (stage) => stage.members?.toArray() ?? [],
    );
  }

  /** The entries that have left the cache, and are not closed yet. */
  removed(): Entry<K, T>[] {
    return [this.draining, this.closing].flatMap((stage) => stage.members?.toArray() ?? []);
  }

  move(entry: Entry<K, T>, to: Stage<Entry<K, T>> | undefined): void {
    const from = entry.stage;
    if (from !== undefined) {
      // Starting again from zero keeps the rounding errors of fractional weights from adding up.
      from.weight = --from.count === 0 ? 0 : from.weight - entry.weight;
      from.members?.remove(entry.link as Link<Entry<K, T>>);
    }
    entry.stage = to;
    entry.link = to?.members === undefined ? undefined : (entry.link ?? new Link(entry));
    if (to === undefined) return;
    to.count++;
    to.weight += entry.weight;
    to.members?.push(entry.link as Link<Entry<K, T>>);
  }

  /** Makes an entry that waits for room the next to get it. */
  moveToFront(entry: Entry<K, T>): void {
    this.move(entry, this.requeued);
    this.requeued.members?.remove(entry.link as Link<Entry<K, T>>);
    this.requeued.members?.unshift(entry.link as Link<Entry<K, T>>);
  }

  markIdle(entry: Entry<K, T>): void {
    if (entry.idle) return;
    entry.idle = true;
    this.idle++;
    this.#idleWeight += entry.weight;
  }

  unmarkIdle(entry: Entry<K, T>): void {
    if (!entry.idle) return;
    entry.idle = false;
    this.#idleWeight = --this.idle === 0 ? 0 : this.#idleWeight - entry.weight;
  }

  /** Begins the loads that fit, and evicts for the rest. Call it when there may be more room, or more demand. */
  startLoads(): void {
    if ((this.queued.count + this.requeued.count > 0 || this.background?.waiting) && !this.#admitting) this.#admit();
  }

  /** Whether a load of this weight could begin if every idle value were gone. */
  couldFit(weight: number): boolean {
    return this.#heldWeight + this.opening.weight + weight <= this.max;
  }

  /** Records the true weight of an entry that has just opened, and evicts for it. False if too much is held. */
  fit(entry: Entry<K, T>, weight: number): boolean {
    this.#meanWeight += (weight - this.#meanWeight) / Math.min(++this.#weighings, MEAN_OVER);
    this.#setWeight(entry, weight);
    while (this.openWeight + weight > this.max) {
      if (this.#heldWeight + weight > this.max || this.evict() === undefined) return false;
    }
    return true;
  }

  /** A held victim stays out of the ranking until it is idle, so that it is skipped only once. */
  evict(spared?: Entry<K, T>): Entry<K, T> | undefined {
    let victim: Entry<K, T> | undefined;
    while (this.idle > 0) {
      victim = this.ranking.shift();
      if (victim === undefined || (victim.idle && victim !== spared)) break;
      victim = undefined;
    }
    victim?.retireFor('evicted');
    if (spared?.idle && spared.id === UNRANKED) this.ranking.add(spared);
    return victim;
  }

  stop(): void {
    this.#stopped = true;
  }

  /** Loaders, hooks and listeners call back in. The loop rereads all state, so a nested call can be skipped. */
  #admit(): void {
    this.#admitting = true;
    while (!this.#stopped) {
      const next = this.requeued.members?.first ?? this.queued.members?.first;
      if (!(next === undefined ? this.background?.step() : this.#startOrEvict(next))) break;
    }
    this.#admitting = false;
  }

  /** Begins a load, or evicts one value for it. False if it has to wait. */
  #startOrEvict(next: Entry<K, T>): boolean {
    const weight = this.#weightToReserve(next);
    if (this.weight + weight <= this.max) {
      const chosen = this.couldFit(2 * weight) ? next : this.#loads.lastRoomFor(next);
      if (chosen !== next) {
        if (chosen !== undefined) this.moveToFront(chosen);
        return chosen !== undefined;
      }
      this.#setWeight(next, weight);
      this.move(next, this.opening);
      this.#loads.start(next);
      return true;
    }
    if (this.#closingSuffices()) return false;
    if (!this.couldFit(weight)) return this.#loads.makeRoom();
    return this.background?.evictFor(next.key) || this.evict() !== undefined;
  }

  /**
   * The estimate may be too high, and must not keep a light value waiting for holders. So one load at a
   * time may reserve 1.
   */
  #weightToReserve(next: Entry<K, T>): number {
    if (next.stage === this.requeued) return next.weight;
    const estimate = this.#estimatedWeight;
    return this.opening.count + this.closing.count > 0 || this.couldFit(estimate) ? estimate : 1;
  }

  /** Whether all queued loads will fit once the closing values have closed, so that no more need be evicted. */
  #closingSuffices(): boolean {
    const wanted =
      this.requeued.weight + this.queued.count * this.#estimatedWeight + this.opening.weight + this.openWeight;
    return this.closing.count > 0 && wanted <= this.max;
  }

  #setWeight(entry: Entry<K, T>, weight: number): void {
    if (entry.stage !== undefined) entry.stage.weight += weight - entry.weight;
    entry.weight = weight;
  }
}
