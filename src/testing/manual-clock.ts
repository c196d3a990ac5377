import { setImmediate } from 'node:timers/promises';
import { detached } from '../core/support/detached.js';
import { checkArgument, type Rule } from '../core/support/options.js';
import type { Clock, Timer } from '../core/time/clock.js';

interface PendingTimer {
  readonly at: number;
  readonly callback: () => void;
  alive: boolean;
}

const finite: Rule = { allowed: 'a finite number, 0 or more', test: (v) => Number.isFinite(v) && Number(v) >= 0 };

/** A clock that moves only when a test moves it. Pass it as a strategy's `clock`. */
export class ManualClock implements Clock {
  #now = 0;
  #frozenMs = 0;
  readonly #pending = new Set<PendingTimer>();

  /** How many timers are set. */
  get timers(): number {
    return this.#pending.size;
  }

  /** Whether a real clock would now keep the process alive. */
  get keepsAlive(): boolean {
    return [...this.#pending].some((timer) => timer.alive);
  }

  now(): number {
    return this.#now;
  }

  wallNow(): number {
    return this.#now + this.#frozenMs;
  }

  setTimer(callback: () => void, delayMs: number): Timer {
    const timer: PendingTimer = { at: this.#now + delayMs, callback, alive: false };
    this.#pending.add(timer);
    return {
      cancel: () => void this.#pending.delete(timer),
      keepAlive: (on) => {
        timer.alive = on;
      },
    };
  }

  /** Moves time on, running timers in order and letting promises settle before and after each. */
  async advance(ms = 0): Promise<void> {
    checkArgument('ManualClock.advance', 'ms', ms, finite);
    const end = this.#now + ms;
    await setImmediate();
    for (let timer = this.#next(end); timer !== undefined; timer = this.#next(end)) {
      this.#pending.delete(timer);
      this.#now = Math.max(this.#now, timer.at);
      detached(timer.callback);
      await setImmediate();
    }
    this.#now = Math.max(this.#now, end);
  }

  /** Moves time on without running any timer, as a blocked event loop does. */
  block(ms: number): void {
    checkArgument('ManualClock.block', 'ms', ms, finite);
    this.#now += ms;
  }

  /** Moves only the wall clock on, as a host does that freezes the process. */
  freeze(ms: number): void {
    checkArgument('ManualClock.freeze', 'ms', ms, finite);
    this.#frozenMs += ms;
  }

  #next(end: number): PendingTimer | undefined {
    let next: PendingTimer | undefined;
    for (const timer of this.#pending) {
      if (timer.at <= end && (next === undefined || timer.at < next.at)) next = timer;
    }
    return next;
  }
}
