/**
 * Decides what a cache or a pool gives up first. A policy holds no state of its own: each owner asks it
 * for an `Evictor`, so one policy object can serve any number of them.
 */
export interface EvictionPolicy<K = unknown> {
  /**
   * Makes an evictor that knows no entry yet. `max` is the total weight that its owner can hold. A cache calls this
   * once, and a pool each time it has to choose.
   */
  create(owner: { readonly max: number }): Evictor<K>;
}

/**
 * Ranks the entries of one owner. All four methods are synchronous.
 *
 * An entry is known by its id from `add` until `remove`. Ids are small whole numbers, fit to index an
 * array, and a removed id is given to a later entry. The evictor need not know which entries are held:
 * a victim that turns out to be held is removed, left open, and added again when its holders are done.
 */
export interface Evictor<K = unknown> {
  /** An entry arrives. This counts as its latest use. */
  add(id: number, entry: EvictionEntry<K>): void;
  /** The entry is used again. */
  touch(id: number): void;
  /** The entry leaves, as a victim or for any other reason. */
  remove(id: number): void;
  /** Names the entry to give up next. Asked only while there is one, and followed by its `remove`. */
  victim(): number | undefined;
}

/** What an evictor is told of an entry that arrives. */
export interface EvictionEntry<K = unknown> {
  /** The cache's key or, in a pool, the pooled value. */
  readonly key: K;
  /** What `weigh` gave, or 1. */
  readonly weight: number;
  /** How often it has been lent so far. */
  readonly uses: number;
}
