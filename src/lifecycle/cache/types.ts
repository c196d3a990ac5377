import type { OpenContext } from '../../core/recipes/opener.js';
import type { Observable } from '../../core/support/events.js';
import type { AcquireOptions, CloseOptions, Handle, Resource, Source } from '../../core/types.js';

/**
 * Gives what a cache keeps under `key`, or a promise of it: a resource, from which the cache acquires one
 * value and which it later closes, or plain data. Whatever has `acquire` and `close` counts as a resource,
 * except a cache or an `around` proxy, which is kept as it is and later closed.
 * The signal aborts at `openTimeoutMs`, when the cache closes, and when the key was invalidated and no caller waits. An
 * aborted load keeps its room until it ends, for at most `hookTimeoutMs`. If a reload gives the very same resource or
 * value, that stays open and is closed once.
 */
export type Loader<K, T> = (key: K, context: OpenContext) => Source<T> | T | PromiseLike<Source<T> | T>;

export const REMOVAL_REASONS = [
  'evicted',
  'expired',
  'idle',
  'replaced',
  'invalidated',
  'broken',
  'check-failed',
  'reset-failed',
  'discarded',
  'retired',
  'shutdown',
] as const;

/** Why a value left a cache. */
export type RemovalReason = (typeof REMOVAL_REASONS)[number];

/** A cache's counts now, and its totals since it was made. */
export interface CacheStats {
  max: number;
  /** What counts towards `max`. Without `weigh`, it equals `size`. */
  weight: number;
  /** All that exist: the sum of the next four. */
  size: number;
  opening: number;
  idle: number;
  /** Values that have holders, also those that have left the cache. */
  held: number;
  closing: number;
  /** Callers who wait for room or for a load. */
  waiting: number;
  totals: {
    hits: number;
    /** Calls that began a load or joined one. */
    misses: number;
    timedOut: number;
    opened: number;
    openFailed: number;
    /** Loads whose value was closed at once, because `weigh` found it too heavy for what held values left. */
    turnedAway: number;
  };
  /** From 0 to 1; 0 before the first call. */
  hitRatio: number;
  removedBy: Record<RemovalReason, number>;
}

/** A cache's events, and what each carries. */
export interface CacheEvents<K, T> {
  /** A value has entered the cache. */
  opened: { key: K; value: T };
  openFailed: { key: K; error: unknown };
  /** A value has left the cache. It is not closed before the listeners have run and its holders are done. */
  removed: { key: K; value: T; reason: RemovalReason; cause: unknown };
}

/** A bounded set of values, one for each key, each shared by all who ask for that key. */
export interface Cache<K, T> extends AsyncDisposable, Observable<CacheEvents<K, T>> {
  /** Borrows the key's value, which stays open until the handle is ended. */
  acquire(key: K, options?: AcquireOptions): Promise<Handle<T>>;
  /**
   * Borrows the key's value for the duration of `work`, whose own error is rethrown unchanged. On a hit, `work` starts
   * before `use` returns.
   */
  use<R>(key: K, work: (value: T, handle: Handle<T>) => R | PromiseLike<R>, options?: AcquireOptions): Promise<R>;
  /** Gives the key's value without holding it. For plain data: anything else could be closed while in use. */
  get(key: K, options?: AcquireOptions): Promise<T>;
  /**
   * One key as a `Resource`. Closing it ends the waits and holds made through it, and leaves the value cached. A value
   * that it has to take back from a holder, or from a strategy above, does not stay cached.
   */
  at(key: K): Resource<T>;
  /**
   * Makes later callers load afresh. Tells whether the key had a value, or a load under way. Such a load still serves
   * those who joined it, and is not cached.
   */
  invalidate(key: K): boolean;
  /** Invalidates every key. */
  clear(): void;
  stats(): CacheStats;
  /** Refuses new callers, waits for holders until the deadline, then forces. Resolves when all is closed. */
  close(options?: CloseOptions): Promise<void>;
}
