import { detached } from '../support/detached.js';

/** A pending callback of a `Clock`. */
export interface Timer {
  cancel(): void;
  /** Whether this timer keeps the process alive. At first it does not. */
  keepAlive(on: boolean): void;
}

/** A monotonic source of time, in milliseconds. */
export interface Clock {
  now(): number;
  /** Calls back once, never before `delayMs` has passed. `Infinity` means never. */
  setTimer(callback: () => void, delayMs: number): Timer;
}

/** The global is a getter, and node:perf_hooks loads much else. */
const { performance } = globalThis;

/** Node fires a longer `setTimeout` at once. */
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;

function setTimer(callback: () => void, delayMs: number): Timer {
  const dueAt = performance.now() + delayMs;
  let timeout: NodeJS.Timeout;
  const arm = (waitMs: number): NodeJS.Timeout => setTimeout(fire, Math.min(Math.ceil(waitMs), LONGEST_TIMEOUT_MS));
  const fire = (): void => {
    // Node measures from the start of the loop's turn, so a timeout can be early.
    const leftMs = dueAt - performance.now();
    if (leftMs > 0) timeout = timeout.hasRef() ? arm(leftMs) : arm(leftMs).unref();
    else callback();
  };
  timeout = detached(() => arm(Math.max(delayMs, 0)).unref());
  return {
    cancel: () => clearTimeout(timeout),
    keepAlive: (on) => void (on ? timeout.ref() : timeout.unref()),
  };
}

export const systemClock: Clock = { now: () => performance.now(), setTimer };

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
