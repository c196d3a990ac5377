const MAX_DEFERRED = 32;

/**
 * Deletes keys from a Map in batches; until then their values are `undefined`. V8 keeps a deleted slot in its
 * bucket until the whole table is rebuilt, so deleting and setting one key over and over would cost time in
 * proportion to the size of the Map.
 */
export class DeferredDeletes<K> {
  readonly #map: Map<K, unknown>;
  readonly #keys: K[] = [];

  constructor(map: Map<K, unknown>) {
    this.#map = map;
  }

  delete(key: K): void {
    if (this.#keys.length === MAX_DEFERRED) this.flush();
    this.#keys.push(key);
    this.#map.set(key, undefined);
  }

  flush(): void {
    for (const key of this.#keys) if (this.#map.get(key) === undefined) this.#map.delete(key);
    this.#keys.length = 0;
  }
}
