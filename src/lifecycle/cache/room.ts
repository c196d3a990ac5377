import { Link, List } from '../../core/support/list.js';
import { type Ranking, UNRANKED } from '../../release/eviction/ranking.js';
import type { Entry } from './entry.js';

/** The entries that are at one stage of their lives. */
export class Place<K, T> {
  count = 0;
  weight = 0;
  /** In order of arrival. The cached entries are not listed: they are the many, and their keys find them. */
  readonly members: List<Entry<K, T>> | undefined;

  constructor(members?: List<Entry<K, T>>) {
    this.members = members;
  }
}

/** Loads that no caller waits for. The room turns to them only while it is balancing. */
export interface Background<K> {
  readonly waiting: boolean;
  /** No caller wants room: queues a load or evicts for one. False if it did neither. */
  step(): boolean;
  /** The callers of `key` lack room. True if it evicted a value for them, in place of the policy's victim. */
  giveWay(key: K): boolean;
}

/** The mean weight follows about this many of the latest loads. */
const MEAN_OVER = 16;

/**
 * Keeps the bound. It counts every entry in exactly one place, lets loads begin in order of arrival as
 * they fit, and evicts for those that do not.
 *
 *     queued → opening → cached → leaving → closing
 */
export class Room<K, T> {
  readonly max: number;
  /** Has every idle entry, and every held one that has not come up as a victim since it was last idle. */
  readonly ranking: Ranking<K, Entry<K, T>>;
  readonly queued = new Place<K, T>(new List());
  /** Queued with a known weight: refreshes that have found room, and loads that proved too heavy. These go first. */
  readonly requeued = new Place<K, T>(new List());
  readonly opening = new Place<K, T>(new List());
  readonly cached = new Place<K, T>();
  /** No longer cached, but still held. */
  readonly leaving = new Place<K, T>(new List());
  readonly closing = new Place<K, T>(new List());
  /** How many of the cached entries are idle. */
  idle = 0;
  background: Background<K> | undefined = undefined;
  #idleWeight = 0;
  #meanWeight = 1;
  #weighings = 0;
  readonly #load: (entry: Entry<K, T>) => void;
  #balancing = false;
  #stopped = false;

  constructor(max: number, ranking: Ranking<K, Entry<K, T>>, load: (entry: Entry<K, T>) => void) {
    this.max = max;
    this.ranking = ranking;
    this.#load = load;
  }

  /** How many values exist. */
  get size(): number {
    return this.opening.count + this.cached.count + this.leaving.count + this.closing.count;
  }

  get held(): number {
    return this.cached.count - this.idle + this.leaving.count;
  }

  get weight(): number {
    return this.opening.weight + this.openWeight + this.closing.weight;
  }

  get openWeight(): number {
    return this.cached.weight + this.leaving.weight;
  }

  /** What no eviction can free. It is exactly 0 when nothing is held, whatever the rounding. */
  get #heldWeight(): number {
    return this.leaving.weight + (this.idle === this.cached.count ? 0 : this.cached.weight - this.#idleWeight);
  }

  /** The room that is set aside for a load of unknown weight. */
  get #guess(): number {
    return Math.max(1, this.#meanWeight);
  }

  /** The entries that have no value yet. */
  pending(): Entry<K, T>[] {
    return [this.requeued, this.queued, this.opening].flatMap((place) => place.members?.toArray() ?? []);
  }

  /** The entries that have left the cache, and are not closed yet. */
  departed(): Entry<K, T>[] {
    return [this.leaving, this.closing].flatMap((place) => place.members?.toArray() ?? []);
  }

  move(entry: Entry<K, T>, to: Place<K, T> | undefined): void {
    const from = entry.place;
    if (from !== undefined) {
      // Starting again from zero keeps the rounding errors of fractional weights from adding up.
      from.weight = --from.count === 0 ? 0 : from.weight - entry.weight;
      from.members?.remove(entry.link as Link<Entry<K, T>>);
    }
    entry.place = to;
    entry.link = to?.members === undefined ? undefined : (entry.link ?? new Link(entry));
    if (to === undefined) return;
    to.count++;
    to.weight += entry.weight;
    to.members?.push(entry.link as Link<Entry<K, T>>);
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
  balance(): void {
    if ((this.queued.count + this.requeued.count > 0 || this.background?.waiting) && !this.#balancing) this.#admit();
  }

  /** Whether a load of this weight could begin if every idle value were gone. */
  couldFit(weight: number): boolean {
    return this.#heldWeight + this.opening.weight + weight <= this.max;
  }

  /** Books the true weight of an entry that has just opened, and evicts for it. False if too much is held. */
  fit(entry: Entry<K, T>, weight: number): boolean {
    this.#meanWeight += (weight - this.#meanWeight) / Math.min(++this.#weighings, MEAN_OVER);
    this.#book(entry, weight);
    while (this.openWeight + weight > this.max) {
      if (this.#heldWeight + weight > this.max || this.evict() === undefined) return false;
    }
    return true;
  }

  /** A held victim stays out of the ranking until it is idle, so each hold is passed over at most once. */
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

  /** Loaders, hooks and listeners call back in. The loop reads everything afresh, so it does their turn too. */
  #admit(): void {
    this.#balancing = true;
    while (!this.#stopped) {
      const next = this.requeued.members?.first ?? this.queued.members?.first;
      if (!(next === undefined ? this.background?.step() : this.#serve(next))) break;
    }
    this.#balancing = false;
  }

  /** Begins a load, or evicts one value for it. False if it has to wait. */
  #serve(next: Entry<K, T>): boolean {
    const weight = this.#roomFor(next);
    if (this.weight + weight <= this.max) {
      this.#book(next, weight);
      this.move(next, this.opening);
      this.#load(next);
      return true;
    }
    if (this.#closingSuffices() || !this.couldFit(weight)) return false;
    return this.background?.giveWay(next.key) || this.evict() !== undefined;
  }

  /** A guess must not keep a light value waiting for holders, so one load at a time may try with the room of 1. */
  #roomFor(next: Entry<K, T>): number {
    if (next.place === this.requeued) return next.weight;
    const guess = this.#guess;
    return this.opening.count + this.closing.count > 0 || this.couldFit(guess) ? guess : 1;
  }

  #closingSuffices(): boolean {
    const wanted = this.requeued.weight + this.queued.count * this.#guess + this.opening.weight + this.openWeight;
    return this.closing.count > 0 && wanted <= this.max;
  }

  #book(entry: Entry<K, T>, weight: number): void {
    if (entry.place !== undefined) entry.place.weight += weight - entry.weight;
    entry.weight = weight;
  }
}
