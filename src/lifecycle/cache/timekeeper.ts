import type { Link } from '../../core/support/list.js';
import { invalid } from '../../core/support/options.js';
import type { Clock } from '../../core/time/clock.js';
import { type Deadline, Deadlines, type Expiring } from '../../core/time/deadlines.js';
import type { Entry } from './entry.js';
import type { CacheTimes } from './options.js';

/** When an entry falls due. */
export class Age<K, T> implements Expiring {
  readonly entry: Entry<K, T>;
  expiry: Deadline | undefined = undefined;
  /** Set while it is idle. */
  idleEnd: Deadline | undefined = undefined;
  refreshAt = Infinity;
  /** Set while its refresh waits or runs. Only the refresher writes it. */
  refresh: Link<Entry<K, T>> | undefined = undefined;

  constructor(entry: Entry<K, T>) {
    this.entry = entry;
  }

  /** Makes the entry leave if its time is up. A use asks too, since a busy event loop runs timers late. */
  expire(now = this.entry.settings.context.clock.now()): void {
    if (this.expiry !== undefined && now >= this.expiry.at) this.entry.retireFor('expired');
    else if (this.idleEnd !== undefined && now >= this.idleEnd.at) this.entry.retireFor('idle');
  }
}

/** Times a cache's entries. In a cache that sets no time, entries have no `age` and a hit never reads the clock. */
export class Timekeeper<K, T> {
  readonly #clock: Clock;
  readonly #ttlMs: number;
  readonly #idleTimeoutMs: number;
  readonly #refreshAfterMs: number;
  /** Kept apart, because deadlines of one length arrive in order, and so cost O(1). */
  readonly #expiries: Deadlines;
  readonly #idleEnds: Deadlines;

  constructor(clock: Clock, { ttlMs = Infinity, idleTimeoutMs = Infinity, refreshAfterMs = Infinity }: CacheTimes) {
    if (refreshAfterMs >= ttlMs && refreshAfterMs !== Infinity) {
      throw invalid('cache', 'refreshAfterMs', refreshAfterMs, `less than ttlMs, which is ${ttlMs}`);
    }
    this.#clock = clock;
    this.#ttlMs = ttlMs;
    this.#idleTimeoutMs = idleTimeoutMs;
    this.#refreshAfterMs = refreshAfterMs;
    this.#expiries = new Deadlines(clock, false);
    this.#idleEnds = new Deadlines(clock, false);
  }

  entered(entry: Entry<K, T>): void {
    if (Math.min(this.#ttlMs, this.#idleTimeoutMs, this.#refreshAfterMs) === Infinity) return;
    const now = this.#clock.now();
    entry.age = new Age(entry);
    entry.age.refreshAt = now + this.#refreshAfterMs;
    if (this.#ttlMs !== Infinity) entry.age.expiry = this.#expiries.add(now + this.#ttlMs, entry.age);
  }

  idle(age: Age<K, T>): void {
    if (this.#idleTimeoutMs === Infinity) return;
    age.idleEnd = this.#idleEnds.add(this.#clock.now() + this.#idleTimeoutMs, age);
  }

  used(age: Age<K, T>): void {
    if (age.idleEnd !== undefined) this.#idleEnds.cancel(age.idleEnd);
    age.idleEnd = undefined;
  }

  /** After a refresh that failed: a struggling server must not get one more try for each hit. */
  postponeRefresh({ age }: Entry<K, T>): void {
    if (age !== undefined) age.refreshAt = this.#clock.now() + this.#refreshAfterMs;
  }

  left(entry: Entry<K, T>): void {
    const { age } = entry;
    if (age === undefined) return;
    entry.age = undefined;
    this.used(age);
    if (age.expiry !== undefined) this.#expiries.cancel(age.expiry);
  }

  /** Drops the timers, once every entry has left. */
  rest(): void {
    this.#expiries.stopWhenIdle();
    this.#idleEnds.stopWhenIdle();
  }
}
