import { now, SystemTimer } from './system-clock.js';

/** A pending callback of a `Clock`. */
export interface Timer {
  cancel(): void;
  /** Whether this timer keeps the process alive. At first it does not. */
  keepAlive(on: boolean): void;
}

/** A monotonic source of time, in milliseconds. */
export interface Clock {
  now(): number;
  /** The wall clock, read only to notice that `now` stood still while the process was frozen. Default `Date.now`. */
  wallNow?(): number;
  /** Calls back once, never before `delayMs` has passed. `Infinity` means never. */
  setTimer(callback: () => void, delayMs: number): Timer;
}

export const systemClock: Clock = {
  now,
  setTimer(callback, delayMs) {
    const timer = new SystemTimer(callback, delayMs);
    // A clock that wraps this one may pass these on without their object.
    return { cancel: () => timer.cancel(), keepAlive: (on) => timer.keepAlive(on) };
  },
};

/** One timer for many reasons to wake: it rings at the earliest time that anyone asked for. */
export class Alarm {
  readonly #clock: Clock;
  readonly #ring: () => void;
  #timer: Timer | undefined;
  #at = Infinity;
  #alive = false;

  constructor(clock: Clock, ring: () => void) {
    this.#clock = clock;
    this.#ring = () => {
      this.#timer = undefined;
      this.#at = Infinity;
      ring();
    };
  }

  /** Rings no later than `at`. Costs one comparison if it already does. */
  by(at: number): void {
    if (at < this.#at) this.#arm(at);
  }

  keepAlive(on: boolean): void {
    this.#alive = on;
    if (this.#timer !== undefined) this.#timer.keepAlive(on);
    else if (on) this.#arm(Infinity);
  }

  cancel(): void {
    this.#timer?.cancel();
    this.#timer = undefined;
    this.#at = Infinity;
  }

  #arm(at: number): void {
    this.#timer?.cancel();
    this.#at = at;
    this.#timer = this.#clock.setTimer(this.#ring, Math.max(at - this.#clock.now(), 0));
    if (this.#alive) this.#timer.keepAlive(true);
  }
}
