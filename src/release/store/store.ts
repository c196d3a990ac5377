import type { AcquireOptions } from '../../core/types.js';

/** A request to join a key's line, or to stay in it. */
export interface Claim {
  /** Printable ASCII without spaces or braces. */
  readonly key: string;
  /** Names one acquire, across all processes. Repeating a claim never gives its `id` a second place. */
  readonly id: string;
  /** How many at the front of the line hold the lease. */
  readonly permits: number;
  /** For an `id` that is not in line: `wait` joins, `try` joins only if it would hold, and `renew` never joins. */
  readonly mode: 'wait' | 'try' | 'renew';
  /** How long the place lasts from now, if it holds the lease. A whole number. */
  readonly ttlMs: number;
  /** How long the place lasts from now, if it has to wait. A whole number. */
  readonly waitingTtlMs: number;
}

/** Where a claim stands. */
export type Standing =
  /** The token is drawn when the `id` is first told that it holds. It exceeds every earlier one of its key, and stays. */
  | { readonly state: 'held'; readonly token: bigint }
  /** No place in this line lapses sooner than `retryMs` from now. */
  | { readonly state: 'waiting'; readonly retryMs: number }
  | { readonly state: 'absent' }
  /** It was not let in, because those in line asked for this other number of permits. */
  | { readonly state: 'conflict'; readonly permits: number };

/** A piece of text that the store keeps for a time. */
export interface StoreRecord {
  /** Printable ASCII. */
  readonly key: string;
  /** Printable ASCII. */
  readonly data: string;
  /** How long it lasts from now. */
  readonly ttlMs: number;
  /** Until a final record lapses, a `put` of its key changes and announces nothing. `list` need not give this back. */
  readonly final?: boolean | undefined;
}

/**
 * What `leases` and `registry` need of a place that all processes can reach. Each method is atomic, is safe to
 * repeat, and judges expiry by the store's own clock. Pass `options` on to `acquire` or `use`; their `signal` aborts
 * when the answer is no longer awaited. A failed call is made again, unless it fails with `STORE_REFUSED`.
 */
export interface Store {
  /** Drops the places that have lapsed from the key's line, then answers the claim and extends its place. */
  claim(claim: Claim, options: AcquireOptions): Promise<Standing>;
  /** Takes the `id` out of the line, and announces the `id` of a waiter who thereby comes to hold. */
  release(claim: Pick<Claim, 'key' | 'id'>, options: AcquireOptions): Promise<void>;
  /** Writes a record, and announces its `key` unless the same data was there already. */
  put(record: StoreRecord, options: AcquireOptions): Promise<void>;
  /** The records that have not lapsed and whose key begins with `prefix`, in any order. */
  list(prefix: string, options: AcquireOptions): Promise<StoreRecord[]>;
  /**
   * Passes on what is announced, and `undefined` whenever it starts to hear again after it could not. Announcements
   * only save time: any may be lost. Gives a function that unsubscribes.
   */
  subscribe(listener: (announced: string | undefined) => void): () => unknown;
}
