import { Backoff } from './backoff.js';
import type { Clock } from './clock.js';

const LONGEST_AVOIDANCE_MS = 30_000;

/** What recent opens say of one of several endpoints, so that whoever chooses among them can try the failed ones last. */
export class EndpointHealth {
  /** Opens that are under way. The chooser counts them. */
  attempts = 0;
  readonly #clock: Clock;
  readonly #backoff: Backoff;
  #avoidUntil = -Infinity;
  /** A caller gave up on it, and none has been served since. */
  #givenUp = false;

  constructor(clock: Clock) {
    this.#clock = clock;
    this.#backoff = new Backoff(clock);
  }

  /** Whether its last open failed. */
  get failing(): boolean {
    return this.#backoff.failures > 0;
  }

  /** Whether its last open failed or was given up on. */
  get suspect(): boolean {
    return this.failing || this.#givenUp;
  }

  /** Whether a caller is finding out if it works again. */
  get probing(): boolean {
    return this.suspect && this.attempts > 0;
  }

  /** True for a pause after each failure. Once that is over, one caller at a time may try it. */
  isAvoided(now: number): boolean {
    return now < this.#avoidUntil || this.probing;
  }

  succeeded(): void {
    this.#backoff.reset();
    this.#givenUp = false;
    this.#avoidUntil = -Infinity;
  }

  /** The open that began at `startedAt` has failed, or its caller has given up on it. */
  failed(startedAt: number, givenUp: boolean): void {
    const now = this.#clock.now();
    const spentMs = now - startedAt;
    this.#givenUp ||= givenUp;
    // An endpoint that hangs delays each caller who tries it, so it is avoided for longer than one that refuses, and
    // longest if the caller gave up. The pause is bounded, since an abort may have had nothing to do with it.
    const pauseMs = givenUp
      ? Math.min(1000 + 50 * spentMs, LONGEST_AVOIDANCE_MS)
      : this.#backoff.nextDelay(LONGEST_AVOIDANCE_MS) + 4 * spentMs;
    this.#avoidUntil = Math.max(this.#avoidUntil, now + pauseMs);
  }
}
