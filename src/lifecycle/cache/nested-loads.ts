import { AsyncLocalStorage } from 'node:async_hooks';
import { ignore, isThenable } from '../../core/support/async.js';
import type { Capacity } from './capacity.js';
import type { Entry } from './entry.js';
import type { Loader } from './types.js';

/**
 * Lets loaders read their own cache. If loads took all the free room and each then waited for another key, none could
 * end. So the loader that took the last room gives it up while it waits, and gets it back before its value is opened.
 * Only such loaders are followed, because an `AsyncLocalStorage` that is in use slows every promise in the process.
 */
export class NestedLoads<K, T> {
  readonly #capacity: Capacity<K, T>;
  readonly #current = new AsyncLocalStorage<Entry<K, T>>();
  /** The loaders that are followed and have not returned, with the number of keys that each waits for. */
  readonly #running = new Map<Entry<K, T>, number>();
  /** The loads that have given up their room, with what to call when they have it back. */
  readonly #suspended = new Map<Entry<K, T>, () => void>();

  constructor(capacity: Capacity<K, T>) {
    this.#capacity = capacity;
  }

  /** The loader to call for an entry that has just been given room. */
  follow(entry: Entry<K, T>, loader: Loader<K, T>): Loader<K, T> {
    if (!this.#capacity.full) return loader;
    return (key, context) => {
      this.#running.set(entry, 0);
      const made = this.#current.run(entry, loader, key, context);
      return isThenable(made)
        ? Promise.resolve(made).then((result) => this.#returned(entry, result))
        : this.#returned(entry, made);
    };
  }

  /** The present caller, who may be a loader, has begun to wait for `wanted`. */
  onWait(wanted: Entry<K, T>, waiting: Promise<unknown>): void {
    const entry = this.#running.size === 0 ? undefined : this.#current.getStore();
    if (entry === undefined || !this.#countWaits(entry, 1)) return;
    const ended = (): void => {
      if (this.#countWaits(entry, -1) && this.#running.get(entry) === 0) this.#requeue(entry);
    };
    waiting.then(ended, ended);

    const capacity = this.#capacity;
    if (wanted.stage === capacity.opening || !(capacity.full || this.#suspended.has(entry))) return;
    this.#suspended.set(entry, ignore);
    capacity.move(entry, capacity.suspended);
    if (wanted.stage === capacity.queued) capacity.move(wanted, capacity.requeued);
  }

  /** The load has its room back, or has failed. False if it was not without room. */
  resume(entry: Entry<K, T>): boolean {
    const proceed = this.#suspended.size === 0 ? undefined : this.#suspended.get(entry);
    if (proceed === undefined) return false;
    this.#suspended.delete(entry);
    proceed();
    return true;
  }

  /** Its loader has returned, or no longer matters. */
  unfollow(entry: Entry<K, T>): void {
    if (this.#running.size > 0 && this.#running.delete(entry) && this.#running.size === 0) this.#current.disable();
  }

  #countWaits(entry: Entry<K, T>, change: number): boolean {
    const waits = this.#running.get(entry);
    if (waits !== undefined) this.#running.set(entry, waits + change);
    return waits !== undefined;
  }

  #returned<Made>(entry: Entry<K, T>, made: Made): Made | Promise<Made> {
    this.unfollow(entry);
    if (!this.#suspended.has(entry)) return made;
    return new Promise((resolve) => {
      this.#suspended.set(entry, () => resolve(made));
      this.#requeue(entry);
    });
  }

  #requeue(entry: Entry<K, T>): void {
    const capacity = this.#capacity;
    if (entry.stage !== capacity.suspended || !this.#suspended.has(entry)) return;
    capacity.move(entry, capacity.requeued);
    capacity.startLoads();
  }
}
