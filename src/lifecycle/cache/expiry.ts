import { invalid } from '../../core/support/options.js';
import type { Clock } from '../../core/time/clock.js';
import { Deadlines } from '../../core/time/deadlines.js';
import type { Entry } from './entry.js';
import { EntryTimes } from './entry-times.js';
import type { CacheTimes } from './options.js';

/**
 * Sets and cancels the entries' deadlines. In a cache that sets no time, entries have no `times` and a
 * hit never reads the clock.
 */
export class ExpiryTimers<K, T> {
  readonly #clock: Clock;
  readonly #ttlMs: number;
  readonly #idleTimeoutMs: number;
  readonly #refreshAfterMs: number;
  readonly #onlyTtl: boolean;
  /** Kept apart, because deadlines of one length arrive in order, and so cost O(1). */
  readonly #ttlDeadlines: Deadlines;
  readonly #idleDeadlines: Deadlines;

  constructor(clock: Clock, { ttlMs = Infinity, idleTimeoutMs = Infinity, refreshAfterMs = Infinity }: CacheTimes) {
    if (refreshAfterMs >= ttlMs && refreshAfterMs !== Infinity) {
      throw invalid('cache', 'refreshAfterMs', refreshAfterMs, `less than ttlMs, which is ${ttlMs}`);
    }
    this.#clock = clock;
    this.#ttlMs = ttlMs;
    this.#idleTimeoutMs = idleTimeoutMs;
    this.#refreshAfterMs = refreshAfterMs;
    this.#onlyTtl = idleTimeoutMs === Infinity && refreshAfterMs === Infinity;
    this.#ttlDeadlines = new Deadlines(clock, false);
    this.#idleDeadlines = new Deadlines(clock, false);
  }

  start(entry: Entry<K, T>): void {
    if (Math.min(this.#ttlMs, this.#idleTimeoutMs, this.#refreshAfterMs) === Infinity) return;
    const now = this.#clock.now();
    entry.times = new EntryTimes(entry, now + this.#ttlMs, now + this.#refreshAfterMs);
    if (this.#ttlMs !== Infinity) this.#ttlDeadlines.start(entry.times);
  }

  /** Whether a hit must expire the entry, or refresh it. */
  isDue(times: EntryTimes<Entry<K, T>>): boolean {
    const now = this.#clock.now();
    // The earliest expiry of all is in the processor's cache, where this entry's own seldom is.
    if (this.#onlyTtl && now < this.#ttlDeadlines.nextAt) return false;
    return times.isDue(now);
  }

  startIdle(times: EntryTimes<Entry<K, T>>): void {
    if (this.#idleTimeoutMs === Infinity) return;
    times.idleDeadline = this.#idleDeadlines.add(this.#clock.now() + this.#idleTimeoutMs, times);
  }

  cancelIdle(times: EntryTimes<Entry<K, T>>): void {
    if (this.#onlyTtl || times.idleDeadline === undefined) return;
    this.#idleDeadlines.cancel(times.idleDeadline);
    times.idleDeadline = undefined;
  }

  /** After a refresh that failed: a struggling server must not get one more try for each hit. */
  postponeRefresh({ times }: Entry<K, T>): void {
    if (times !== undefined) times.refreshAt = this.#clock.now() + this.#refreshAfterMs;
  }

  cancel(entry: Entry<K, T>): void {
    const { times } = entry;
    if (times === undefined) return;
    entry.times = undefined;
    this.cancelIdle(times);
    this.#ttlDeadlines.cancel(times);
  }

  /** Drops the timers, once every entry is retired. */
  stopWhenIdle(): void {
    this.#ttlDeadlines.stopWhenIdle();
    this.#idleDeadlines.stopWhenIdle();
  }
}
