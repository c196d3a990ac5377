import { type CommonOptions, commonRules, DEFAULT_ACQUIRE_TIMEOUT_MS } from '../../core/context.js';
import { invalid, is, orInfinity, type Rules, wholeNumber } from '../../core/support/options.js';
import { type EvictionPolicy, lru } from '../../release/eviction/index.js';
import { evictionRule } from '../../release/eviction/ranking.js';

/** How many values a pool keeps. */
export interface PoolSize {
  /** Kept open even without traffic. Default 0. */
  min?: number | undefined;
  /** The most that exist at once, whether opening, idle, held, being checked or closing. Default 10. */
  max?: number | undefined;
}

/** Options of `pool`. */
export interface PoolOptions<T = unknown> extends PoolSize, CommonOptions {
  /** How long a caller waits. Default 30 s. */
  acquireTimeoutMs?: number | undefined;
  /** How long one open may take before it is aborted and tried again. Default 10 s. */
  openTimeoutMs?: number | undefined;
  /** A value above `min` closes after this long without a holder. Default 10 min. */
  idleTimeoutMs?: number | undefined;
  /** A value is replaced at 90 to 100% of this age; a held one when it returns. Default 30 min. */
  maxLifetimeMs?: number | undefined;
  /** A value is replaced when it has been lent this many times. Default unlimited. Its close reason is `lifetime`. */
  maxUses?: number | undefined;
  /** An idle value is checked this often. Default 1 min. */
  keepAliveMs?: number | undefined;
  /**
   * A value that has been idle this long is checked before it is lent. Default 1 s. Time for which the process was
   * frozen counts too.
   */
  checkAfterIdleMs?: number | undefined;
  /**
   * A value held this long is reported, with the stack that acquired it. Default never: stacks are costly. A loan that
   * a strategy above, such as `leased`, revokes first is reported too.
   */
  leakAfterMs?: number | undefined;
  /** How many callers may queue beyond the `max` that can be served. Default unlimited. */
  maxWaiting?: number | undefined;
  /** Whether the process may exit while values are idle. It needs the recipe's `keepAlive`. Default false. */
  allowExitOnIdle?: boolean | undefined;
  /** Whether a caller waits while a failed open is tried again. If false, it fails with that open. Default true. */
  retryOpen?: boolean | undefined;
  /** Which idle values go when the pool shrinks or trims. Default `lru()`. */
  eviction?: EvictionPolicy<NoInfer<T>> | undefined;
}

export const sizeRules: Rules<PoolSize> = { min: wholeNumber(0), max: orInfinity(wholeNumber(1)) };

export const poolRules: Rules<PoolOptions> = {
  ...sizeRules,
  acquireTimeoutMs: is.duration,
  openTimeoutMs: is.positiveDuration,
  idleTimeoutMs: is.duration,
  maxLifetimeMs: is.positiveDuration,
  keepAliveMs: is.positiveDuration,
  checkAfterIdleMs: is.duration,
  leakAfterMs: is.positiveDuration,
  maxWaiting: orInfinity(wholeNumber(0)),
  maxUses: orInfinity(wholeNumber(1)),
  allowExitOnIdle: is.boolean,
  retryOpen: is.boolean,
  eviction: evictionRule,
  ...commonRules,
};

/** Checked options, with the defaults filled in. */
export class Settings {
  min = 0;
  max = 10;
  readonly acquireTimeoutMs: number;
  readonly openTimeoutMs: number;
  readonly idleTimeoutMs: number;
  readonly maxLifetimeMs: number;
  readonly keepAliveMs: number;
  readonly checkAfterIdleMs: number;
  readonly leakAfterMs: number;
  readonly maxWaiting: number;
  readonly maxUses: number;
  readonly allowExitOnIdle: boolean;
  readonly retryOpen: boolean;
  readonly eviction: EvictionPolicy;

  constructor(options: PoolOptions) {
    this.resize('pool', options);
    this.acquireTimeoutMs = options.acquireTimeoutMs ?? DEFAULT_ACQUIRE_TIMEOUT_MS;
    this.openTimeoutMs = options.openTimeoutMs ?? 10_000;
    this.idleTimeoutMs = options.idleTimeoutMs ?? 600_000;
    this.maxLifetimeMs = options.maxLifetimeMs ?? 1_800_000;
    this.keepAliveMs = options.keepAliveMs ?? 60_000;
    this.checkAfterIdleMs = options.checkAfterIdleMs ?? 1000;
    this.leakAfterMs = options.leakAfterMs ?? Infinity;
    this.maxWaiting = options.maxWaiting ?? Infinity;
    this.maxUses = options.maxUses ?? Infinity;
    this.allowExitOnIdle = options.allowExitOnIdle ?? false;
    this.retryOpen = options.retryOpen ?? true;
    this.eviction = options.eviction ?? lru();
  }

  resize(owner: string, { min = this.min, max = this.max }: PoolSize): void {
    if (min > max) throw invalid(owner, 'min', min, `at most max, which is ${max}`);
    this.min = min;
    this.max = max;
  }
}
