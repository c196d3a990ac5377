import type { Context } from '../context.js';
import { isPermanent, LeaseholdError, rootCause } from '../errors.js';
import { describe } from '../support/redact.js';
import { Backoff, LONGEST_PAUSE_AFTER_REFUSAL_MS, STABLE_AFTER_MS } from './backoff.js';

/** How many values may die young in quick succession, for each that the strategy keeps open, before it slows down. */
const EARLY_DEATHS_ALLOWED = 3;

/** Slows a strategy's opens down while they fail, or while their values die at once, and logs the change. */
export class ReopenPacer {
  /** Why the last open failed, until one succeeds. */
  failure: unknown;
  readonly #context: Context;
  readonly #resume: () => void;
  readonly #backoff: Backoff;
  #earlyDeaths = 0;
  #allowedDeaths = EARLY_DEATHS_ALLOWED;
  #lastEarlyDeath = -Infinity;
  #stopped = false;

  /** `resume` is called when a pause ends. */
  constructor(context: Context, resume: () => void) {
    this.#context = context;
    this.#resume = resume;
    this.#backoff = new Backoff(context.clock);
  }

  get failing(): boolean {
    return this.failure !== undefined || this.#backoff.failures > 0;
  }

  /** After a failure that will not pass, a caller who waits gets an attempt at once, and so learns of it at once. */
  mayOpen(callerWaits: boolean): boolean {
    return !this.#backoff.paused || (callerWaits && isPermanent(this.failure));
  }

  opened(): void {
    const recovered = this.failure !== undefined;
    this.failure = undefined;
    if (!this.#flapping) this.#backoff.reset();
    if (recovered) this.#context.log('info', 'open-recovered', 'can open values again.');
  }

  openFailed(error: unknown): void {
    if (this.#stopped) return;
    const first = this.failure === undefined;
    this.failure = error ?? new Error('The resource rejected without a reason.');
    // An open that timed out has had its pause.
    const waited = first && error instanceof LeaseholdError && error.code === 'TIMEOUT';
    if (!waited) this.#backoff.pause(this.#resume, isPermanent(error) ? LONGEST_PAUSE_AFTER_REFUSAL_MS : undefined);
    const err = rootCause(error);
    this.#context.log(first ? 'warn' : 'debug', 'open-failed', `could not open a value: ${describe(err)}`, { err });
  }

  /** A server that accepts connections and drops them at once must not be met with a tight loop. */
  valueDied(openedAt: number, valuesKept: number): void {
    const now = this.#context.clock.now();
    if (now - openedAt > STABLE_AFTER_MS || this.#stopped) return;
    this.#earlyDeaths = now - this.#lastEarlyDeath > STABLE_AFTER_MS ? 1 : this.#earlyDeaths + 1;
    this.#allowedDeaths = EARLY_DEATHS_ALLOWED * valuesKept;
    this.#lastEarlyDeath = now;
    if (this.#flapping) this.#backoff.pause(this.#resume);
  }

  stop(): void {
    this.#stopped = true;
    this.#backoff.reset();
  }

  get #flapping(): boolean {
    const recent = this.#context.clock.now() - this.#lastEarlyDeath <= STABLE_AFTER_MS;
    return recent && this.#earlyDeaths > this.#allowedDeaths;
  }
}
