import type { Context } from '../../core/context.js';
import type { HookResult } from '../../core/handles/base-handle.js';
import { detached } from '../../core/support/detached.js';
import { Alarm } from '../../core/time/clock.js';
import type { Entries } from './entries.js';
import type { Entry, EntryOwner } from './entry.js';
import { chooseEvictions } from './eviction.js';
import type { Monitor } from './monitor.js';
import type { Settings } from './options.js';
import type { PoolCloseReason } from './types.js';

/** How long a waiter counts on a check, before a new value is opened for it as well. */
const SLOW_CHECK_MS = 250;

export interface MaintainedPool<T> extends EntryOwner<T> {
  readonly context: Context;
  readonly closed: boolean;
  makeAvailable(entry: Entry<T>, now: number, verified: boolean): Promise<void>;
  dispatch(): void;
}

/** Checks idle values, and does all that falls due with time, on one alarm that is only ever brought forward. */
export class Housekeeper<T> {
  readonly alarm: Alarm;
  /** Checks that a waiter counts on, in place of an open. */
  readonly awaitedChecks = new Set<Entry<T>>();
  readonly #pool: MaintainedPool<T>;
  readonly #entries: Entries<T>;
  readonly #settings: Settings;
  readonly #monitor: Monitor<T>;

  constructor(pool: MaintainedPool<T>, entries: Entries<T>, settings: Settings, monitor: Monitor<T>) {
    this.#pool = pool;
    this.#entries = entries;
    this.#settings = settings;
    this.#monitor = monitor;
    this.alarm = new Alarm(pool.context.clock, () => this.sweep());
  }

  /** `awaited` says that a waiter counts on this check, as long as it is quick. */
  check(entry: Entry<T>, awaited: boolean): void {
    const { background, clock } = this.#pool.context;
    this.#entries.unlist(entry);
    if (awaited) this.awaitedChecks.add(entry);
    const slow = background.after(SLOW_CHECK_MS, () => this.awaitedChecks.delete(entry) && this.#checkAllIdle());
    void detached(async () => {
      const failure: HookResult = await entry.inner.check();
      background.cancel(slow);
      this.awaitedChecks.delete(entry);
      if (failure !== undefined) {
        void this.#pool.closeEntry(entry, 'check-failed', failure.cause);
        return this.#checkAllIdle();
      }
      this.#entries.markVerified(entry, clock.now());
      void this.#pool.makeAvailable(entry, entry.verifiedAt, true);
      this.#pool.dispatch();
    });
  }

  /** If one value is dead or silent the rest probably are too, and a waiter must not sit through their checks one by one. */
  #checkAllIdle(): void {
    const now = this.#pool.context.clock.now();
    for (const entry of this.#entries.idle.toArray()) {
      if (entry.state === 'idle' && !this.#entries.lendableUnchecked(entry, now)) this.check(entry, false);
    }
    this.#pool.dispatch();
  }

  closeIdle(candidates: Entry<T>[], count: number, reason: PoolCloseReason): void {
    if (count <= 0 || candidates.length === 0) return;
    for (const entry of chooseEvictions<T>(candidates, count, this.#settings.eviction, this.#pool.context)) {
      if (entry.state === 'idle') void this.#pool.closeEntry(entry, reason);
    }
  }

  /** Reports the entry, which has just been lent, if it is still held after `leakAfterMs`. */
  watchForLeak(entry: Entry<T>, acquireStack: Error): void {
    entry.acquireStack = acquireStack;
    entry.leakReported = false;
    this.alarm.by(entry.usedAt + this.#settings.leakAfterMs);
  }

  /** When an idle entry next needs attention. */
  dueAt(entry: Entry<T>): number {
    const { min, idleTimeoutMs, keepAliveMs } = this.#settings;
    const trimAt = this.#entries.all.size > min ? entry.usedAt + idleTimeoutMs : Infinity;
    return Math.min(entry.expiresAt, trimAt, entry.checkable ? entry.verifiedAt + keepAliveMs : Infinity);
  }

  sweep(): void {
    const { idleTimeoutMs, keepAliveMs, leakAfterMs } = this.#settings;
    const now = this.#pool.context.clock.now();
    for (const entry of this.#entries.idle.toArray()) {
      if (entry.state === 'idle' && now >= entry.expiresAt) void this.#pool.closeEntry(entry, 'lifetime');
    }
    const unused = this.#entries.idle.toArray().filter((entry) => now >= entry.usedAt + idleTimeoutMs);
    this.closeIdle(unused, this.#entries.all.size - this.#settings.min, 'idle');
    for (const entry of [...this.#entries.all]) {
      if (this.#pool.closed) return;
      if (entry.state === 'idle') {
        if (entry.checkable && now >= entry.verifiedAt + keepAliveMs) this.check(entry, false);
        else this.alarm.by(this.dueAt(entry));
      } else if (entry.state === 'held' && !entry.leakReported) {
        entry.leakReported = now >= entry.usedAt + leakAfterMs;
        if (entry.leakReported) this.#monitor.leaked(entry, now - entry.usedAt);
        else this.alarm.by(entry.usedAt + leakAfterMs);
      }
    }
    this.#pool.dispatch();
  }
}
