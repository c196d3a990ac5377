import type { CommonOptions } from '../../../core/context.js';
import type { Observable } from '../../../core/support/events.js';
import type { AcquireOptions, Handle, Resource } from '../../../core/types.js';

/** Options of `leased`. */
export interface LeasedOptions extends CommonOptions {
  /** How long a handle lasts after it was acquired or last renewed. */
  ttlMs: number;
  /** Whether reading `value`, or sending a statement on a database's connection, renews the lease. Default true. */
  renewOnUse?: boolean | undefined;
}

/** A handle that expires unless it is renewed. */
export interface LeasedHandle<T> extends Handle<T> {
  /** Starts the `ttlMs` again. Throws `LEASE_LOST` if the lease has expired, and `RELEASED` if it was given back. */
  renew(): void;
}

/** The events of `leased`. Each `acquired` is followed by either `released` or `expired`. */
export interface LeasedEvents {
  acquired: { waitMs: number };
  /** The handle ended before it expired: it was released, discarded, broken, or revoked by a close deadline. */
  released: { heldMs: number };
  expired: { heldMs: number; error: unknown };
}

/** How many handles are out now, and how many of each event there have been. */
export interface LeasedStats {
  held: number;
  /** The same as `totals.expired`. */
  expired: number;
  totals: Record<keyof LeasedEvents, number>;
}

/** A resource whose handles expire. */
export interface Leased<T> extends Resource<T>, Observable<LeasedEvents> {
  acquire(options?: AcquireOptions): Promise<LeasedHandle<T>>;
  use<R>(work: (value: T, handle: LeasedHandle<T>) => R | PromiseLike<R>, options?: AcquireOptions): Promise<R>;
  /** Waits until the wrapped resource is ready. */
  ready(options?: AcquireOptions): Promise<void>;
  stats(): LeasedStats;
}
