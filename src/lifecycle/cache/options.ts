import { type SharedOptions, sharedRules } from '../../core/strategies/shared-options.js';
import { is, orInfinity, type Rules, required, wholeNumber } from '../../core/support/options.js';
import type { EvictionPolicy } from '../../release/eviction/index.js';
import { evictionRule } from '../../release/eviction/ranking.js';

/** When a cache's values grow old. */
export interface CacheTimes {
  /** A value leaves this long after it was loaded. Default never. */
  ttlMs?: number | undefined;
  /** A value leaves after this long without a holder. Default never. */
  idleTimeoutMs?: number | undefined;
  /**
   * Using a value of this age loads its replacement in the background. Default never. If the two can never fit
   * together, the old one is closed first, once it is idle. If it is evicted or expires during the refresh, callers
   * wait for the new one.
   */
  refreshAfterMs?: number | undefined;
}

/** Options of `cache`. */
export interface CacheOptions<K, T> extends CacheTimes, SharedOptions {
  /** The most values that exist at once, whether opening, idle, held or closing. With `weigh`, their total weight. */
  max: number;
  /**
   * A value's share of `max`. Called once for each load. By default, each weighs 1. A result outside 0 to `max` fails
   * that load and closes the value.
   */
  weigh?: ((value: T, key: K) => number) | undefined;
  /** Which idle value makes room. Default `tinyLfu()`. */
  eviction?: EvictionPolicy<NoInfer<K>> | undefined;
}

export const cacheRules: Rules<CacheOptions<unknown, unknown>> = {
  max: required(orInfinity(wholeNumber(1))),
  weigh: is.function,
  eviction: evictionRule,
  ttlMs: is.positiveDuration,
  idleTimeoutMs: is.duration,
  refreshAfterMs: is.positiveDuration,
  ...sharedRules,
};
