import { type CommonOptions, type Context, commonRules, DEFAULT_ACQUIRE_TIMEOUT_MS } from '../context.js';
import { is, type Rules } from '../support/options.js';
import { FreezeMeter } from '../time/freeze-meter.js';

/** Options of the strategies whose holders share a value. */
export interface SharedOptions extends CommonOptions {
  /** How long a caller waits. Default 30 s. */
  acquireTimeoutMs?: number | undefined;
  /** How long one open may take before it is aborted. Default 30 s. */
  openTimeoutMs?: number | undefined;
  /** A value that has had no holder for this long is checked before it is lent. Default 1 s. */
  checkAfterIdleMs?: number | undefined;
}

export const sharedRules: Rules<SharedOptions> = {
  acquireTimeoutMs: is.duration,
  openTimeoutMs: is.positiveDuration,
  checkAfterIdleMs: is.duration,
  ...commonRules,
};

/** What all the shared values of one strategy have in common. */
export class SharedSettings {
  readonly context: Context;
  readonly acquireTimeoutMs: number;
  readonly openTimeoutMs: number;
  readonly checkAfterIdleMs: number;
  readonly #freezes: FreezeMeter;

  constructor(context: Context, options: SharedOptions) {
    this.context = context;
    this.acquireTimeoutMs = options.acquireTimeoutMs ?? DEFAULT_ACQUIRE_TIMEOUT_MS;
    this.openTimeoutMs = options.openTimeoutMs ?? DEFAULT_ACQUIRE_TIMEOUT_MS;
    this.checkAfterIdleMs = options.checkAfterIdleMs ?? 1000;
    this.#freezes = new FreezeMeter(context.clock);
  }

  /** The time by which a value falls due for a check. It goes on while the process is frozen. */
  idleClock(): number {
    const now = this.context.clock.now();
    return now + this.#freezes.measure(now);
  }
}
