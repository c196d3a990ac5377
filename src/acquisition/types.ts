import type { Observable } from '../core/support/events.js';
import type { AcquireOptions, Resource } from '../core/types.js';

/** Why `lazy` or `eager` closed its value. */
export type SharedCloseReason =
  'idle' | 'retired' | 'broken' | 'check-failed' | 'reset-failed' | 'discarded' | 'shutdown';

/** The state of a `lazy` or `eager` now, and its totals since it was made. */
export interface SharedStats {
  /** `opening` includes the pause before a retry. */
  state: 'closed' | 'opening' | 'open';
  /** Whether anyone holds the current value. */
  held: boolean;
  waiting: number;
  /** The same as `totals.opened`. */
  opened: number;
  totals: {
    acquired: number;
    released: number;
    timedOut: number;
    opened: number;
    openFailed: number;
    closed: number;
  };
}

/**
 * What `stats()` of `lazy` and `eager` gives, without its totals.
 * @deprecated Use `SharedStats`, which adds `totals`.
 */
export type SlotStats = Omit<SharedStats, 'totals'>;

/** The events of `lazy` and `eager`, and what each carries. */
export interface SharedEvents<T> {
  opened: { value: T; openMs: number };
  openFailed: { error: unknown };
  closed: { value: T; reason: SharedCloseReason; cause: unknown };
  acquired: { value: T; waitMs: number };
  /** A hold has ended: by `release`, by `discard`, or because the value was revoked. */
  released: { value: T; heldMs: number };
  timedOut: { waitMs: number };
}

/** One value, shared by all its holders. */
export interface Shared<T> extends Resource<T>, Observable<SharedEvents<T>> {
  /**
   * For `eager`, waits until the value is open. For `lazy`, only until the wrapped resource is ready. That of `eager`
   * counts as an acquire in events and totals.
   */
  ready(options?: AcquireOptions): Promise<void>;
  stats(): SharedStats;
}
