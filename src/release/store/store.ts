import type { AcquireOptions } from '../../core/types.js';

/** A request for an entry in a key's queue, or to extend one. The entries at the front hold the lease. */
export interface Claim {
  /** Printable ASCII without spaces or braces. */
  readonly key: string;
  /** Names one acquire, across all processes. Repeating a claim never gives its `id` a second entry. */
  readonly id: string;
  /** How many at the front of the queue hold the lease. */
  readonly permits: number;
  /** For an `id` that is not in the queue: `wait` joins, `try` joins only if it would hold, and `renew` never joins. */
  readonly mode: 'wait' | 'try' | 'renew';
  /** How long the entry lasts from now, if it holds the lease, even if that shortens it. A whole number. */
  readonly ttlMs: number;
  /** How long the entry lasts from now, if it has to wait. A whole number. */
  readonly waitingTtlMs: number;
}

/** A store's answer to a claim. */
export type ClaimResult =
  /** The token is issued when the `id` is first told that it holds. It exceeds every earlier one of its key, and never changes. */
  | { readonly state: 'held'; readonly token: bigint }
  /** No entry in this queue expires sooner than `retryMs` from now. */
  | { readonly state: 'waiting'; readonly retryMs: number }
  | { readonly state: 'absent' }
  /** It was refused, because those in the queue asked for this other number of permits. */
  | { readonly state: 'conflict'; readonly permits: number };

/**
 * A store's answer to a claim.
 * @deprecated Use `ClaimResult`.
 */
export type Standing = ClaimResult;

/** A piece of text that the store keeps for a time. */
export interface StoreRecord {
  /** Printable ASCII. */
  readonly key: string;
  /** Printable ASCII. */
  readonly data: string;
  /** How long it lasts from now. */
  readonly ttlMs: number;
  /** Until a final record expires, a `put` of its key changes and announces nothing. `list` need not give this back. */
  readonly final?: boolean | undefined;
}

/**
 * What `leases` and `registry` need of storage that all processes can reach. Each method is atomic, is safe to
 * repeat, and judges expiry by the store's own clock. Pass `options` on to `acquire` or `use`; their `signal` aborts
 * when the answer is no longer awaited. A failed call is made again, unless it fails with `STORE_REFUSED`.
 */
export interface Store {
  /** Drops the expired entries from the key's queue, then answers the claim and extends its entry. */
  claim(claim: Claim, options: AcquireOptions): Promise<ClaimResult>;
  /** Takes the `id` out of the queue, and announces the `id` of a waiter who thereby comes to hold. */
  release(claim: Pick<Claim, 'key' | 'id'>, options: AcquireOptions): Promise<void>;
  /** Writes a record, and announces its `key` unless the same data was there already. */
  put(record: StoreRecord, options: AcquireOptions): Promise<void>;
  /** The records that have not expired and whose key begins with `prefix`, in any order. */
  list(prefix: string, options: AcquireOptions): Promise<StoreRecord[]>;
  /**
   * Passes on what is announced, and `undefined` whenever the subscription has connected or reconnected. Announcements
   * only save time: any may be lost. Gives a function that unsubscribes.
   */
  subscribe(listener: (announced: string | undefined) => void): () => unknown;
  /** For `ready()` of `leases`: rejects with `STORE_REFUSED` if a right is missing that only some claims need. */
  checkLeaseAccess?(options: AcquireOptions): Promise<void>;
}
