import type { Clock } from './clock.js';

/** The two clocks are read one after the other, and in different units, so a smaller gap means nothing. */
const SHORTEST_FREEZE_MS = 50;

/**
 * Measures the time that the monotonic clock has missed. It stands still while a serverless host freezes the
 * process or a laptop sleeps, but servers go on dropping idle connections. The wall clock then jumps ahead of it.
 */
export class FreezeMeter {
  /** The total, as of the last `measure`. Setting the wall clock forward adds to it too, which costs only a check. */
  frozenMs = 0;
  readonly #clock: Clock;
  /** How far the wall clock is expected to be ahead. */
  #offset = Infinity;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Brings `frozenMs` up to date, and gives it. `now` has just been read from the clock. */
  measure(now: number): number {
    const offset = (this.#clock.wallNow?.() ?? Date.now()) - now;
    const jump = offset - this.#offset;
    if (jump >= SHORTEST_FREEZE_MS) this.frozenMs += jump;
    if (jump >= SHORTEST_FREEZE_MS || jump < 0) this.#offset = offset;
    return this.frozenMs;
  }
}
