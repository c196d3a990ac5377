import { Link, List } from '../../core/support/list.js';
import type { BackgroundLoads, Capacity } from './capacity.js';
import { Entry } from './entry.js';
import type { EntryTimes } from './entry-times.js';

/** In a full cache, one refresh may run for each so many values, or part of it. */
const VALUES_PER_REFRESH = 100;

/**
 * Finds room for refreshes, which need it for the old value and the new at once. They use free room while no
 * caller waits for it. Only a few may evict: each frees room when it ends, and the others queue for that.
 */
export class Refresher<K, T> implements BackgroundLoads<K> {
  /**
   * Whether the last load to end, of any key, failed. More are then likely to, so an evicted value may
   * not load again.
   */
  failing = false;
  readonly #capacity: Capacity<K, T>;
  /** Both list the old values. One that has a `successor` is running. */
  readonly #due = new List<Entry<K, T>>();
  readonly #running = new List<Entry<K, T>>();
  /** The new values that are loading. A load stays here even if its old value is retired. */
  readonly #loads = new Set<Entry<K, T>>();
  /** The keys that were last evicted for refreshes. */
  readonly #evictedKeys = new Set<K>();

  constructor(capacity: Capacity<K, T>) {
    this.#capacity = capacity;
  }

  get waiting(): boolean {
    return this.#due.size > 0;
  }

  request(times: EntryTimes<Entry<K, T>>): void {
    if (times.refreshLink !== undefined || times.entry.retiredFor !== undefined) return;
    times.refreshLink = new Link(times.entry);
    this.#due.push(times.refreshLink);
    this.#capacity.startLoads();
  }

  /** Call it when a value is retired or its refresh has failed, before its `times` and `successor` are cleared. */
  dequeue({ times, successor }: Entry<K, T>): void {
    if (times?.refreshLink === undefined) return;
    (successor === undefined ? this.#due : this.#running).remove(times.refreshLink);
    times.refreshLink = undefined;
  }

  /** Call it for every entry that opens or is retired. */
  loadEnded(entry: Entry<K, T>): void {
    if (this.#loads.size > 0) this.#loads.delete(entry);
  }

  step(): boolean {
    const capacity = this.#capacity;
    const old = this.#due.first;
    if (old === undefined || (this.failing && this.#loads.size > 0)) return false;
    if (capacity.weight + old.weight <= capacity.max) return this.#begin(old);

    const maxRunning = Math.ceil(capacity.cached.count / VALUES_PER_REFRESH);
    const staying = capacity.openWeight + (this.failing ? 0 : capacity.opening.weight);
    if (this.#loads.size >= maxRunning || staying + old.weight <= capacity.max) return false;
    // The two values can never be open together, so the old one has to go first.
    if (2 * old.weight > capacity.max)
      return old.idle && capacity.couldFit(old.weight) && this.#begin(old) && evict(old);
    if (!capacity.couldFit(old.idle ? 2 * old.weight : old.weight)) return false;
    const victim = capacity.evict(old);
    if (victim === undefined) return false;
    if (this.#evictedKeys.size >= maxRunning) this.#evictedKeys.clear();
    this.#evictedKeys.add(victim.key);
    return true;
  }

  /**
   * A key that was evicted for a refresh may be loaded again and evict another, and so on through a cache that is
   * exactly full. Evicting a value that is being refreshed stops that, because its replacement already has room.
   */
  evictFor(key: K): boolean {
    const old = this.#running.first;
    return old?.idle === true && (this.#evictedKeys.delete(key) || this.failing) && evict(old);
  }

  #begin(old: Entry<K, T>): true {
    const link = old.times?.refreshLink as Link<Entry<K, T>>;
    this.#due.remove(link);
    this.#running.push(link);
    old.successor = new Entry(old.owner, old.key, old.weight);
    this.#loads.add(old.successor);
    this.#capacity.move(old.successor, this.#capacity.requeued);
    return true;
  }
}

function evict<K, T>(entry: Entry<K, T>): true {
  entry.retireFor('evicted');
  return true;
}
