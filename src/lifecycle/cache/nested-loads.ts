import { AsyncLocalStorage } from 'node:async_hooks';
import { ignore, isThenable } from '../../core/support/async.js';
import type { Capacity } from './capacity.js';
import type { Entry } from './entry.js';
import type { Loader } from './types.js';

/**
 * Lets loaders read their own cache. If loads and the keys that they hold took all the room, and each load then waited
 * for another key, none could end. So a load gives up its room meanwhile, and gets it back before its value is opened.
 *
 * To tell a loader's calls from others, it is followed with an `AsyncLocalStorage`. That slows every promise in the
 * process, so it is done only while the cache is crowded. The loaders that began before have room for a key each.
 */
export class NestedLoads<K, T> {
  /** Whether any loader is followed. A field, since each hit reads it. */
  following = false;
  readonly #capacity: Capacity<K, T>;
  readonly #current = new AsyncLocalStorage<Entry<K, T>>();
  /** The loaders that are followed and have not returned, with the number of keys that each has had. */
  readonly #followed = new Map<Entry<K, T>, number>();
  /** Those of them that wait, with the entry that each of their calls waits for. */
  readonly #waiting = new Map<Entry<K, T>, Entry<K, T>[]>();
  /** The entries that a followed loader has waited for. */
  readonly #wanted = new WeakSet<Entry<K, T>>();
  /** The loads that have given up their room, with what to call when they have it back. */
  readonly #suspended = new Map<Entry<K, T>, () => void>();

  constructor(capacity: Capacity<K, T>) {
    this.#capacity = capacity;
  }

  /** The loader to call for an entry that has just been given room. */
  follow(entry: Entry<K, T>, loader: Loader<K, T>): Loader<K, T> {
    return (key, context) => {
      const { crowded } = this.#capacity;
      entry.inLoader = true;
      if (crowded) this.#followed.set(entry, 0);
      this.following ||= crowded;
      const made = crowded ? this.#current.run(entry, loader, key, context) : loader(key, context);
      return isThenable(made)
        ? Promise.resolve(made).then((result) => this.#returned(entry, result))
        : this.#returned(entry, made);
    };
  }

  /** The present caller, who may be a loader, has got a cached value. */
  onHit(): void {
    const entry = this.#caller;
    if (entry !== undefined) this.#countKey(entry);
  }

  /** The present caller, who may be a loader, has begun to wait for `wanted`. */
  onWait(wanted: Entry<K, T>, waiting: Promise<unknown>): void {
    const entry = this.#caller;
    if (entry === undefined) return;
    this.#wanted.add(wanted);
    const waits = this.#waiting.get(entry) ?? [];
    this.#waiting.set(entry, waits);
    waits.push(wanted);
    const ended = (): void => {
      this.#countKey(entry);
      waits.splice(waits.indexOf(wanted), 1);
      if (waits.length === 0 && this.#waiting.delete(entry)) this.#requeue(entry);
      this.#capacity.startLoads();
    };
    waiting.then(ended, ended);
    if (this.#suspended.has(entry)) this.#capacity.move(entry, this.#capacity.suspended);
  }

  /** Called when the next load has no room, whatever is evicted. True if a load has given up its own. */
  makeRoom(): boolean {
    if (this.#waiting.size === 0) return false;
    const blocked = this.#findWaiting((entry) => this.#hasRoom(entry) && this.#queuedFor(entry) !== undefined);
    if (blocked !== undefined && this.#hasReserve(blocked)) return this.#suspend(blocked, this.#queuedFor(blocked));
    if (!this.#stuck) return false;
    // If none waits for room, they wait for a loader that is not followed, and that may do so itself.
    const wanted = this.#mostUrgent();
    const giver =
      this.#findWaiting((entry) => this.#hasRoom(entry)) ??
      (wanted && this.#capacity.opening.members?.find((entry) => this.#hasRoom(entry)));
    return giver !== undefined && this.#suspend(giver, wanted);
  }

  /**
   * Which load may take the last room: `next`, another, or none for now. If each room went to the first key of another
   * loader, none could get its second. So the last is kept until nothing else can go on.
   */
  lastRoomFor(next: Entry<K, T>): Entry<K, T> | undefined {
    if (this.#suspended.size === 0 || !this.#wanted.has(next) || this.#hasReserve()) return next;
    return this.#stuck ? (this.#mostUrgent() ?? next) : undefined;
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
    if (!entry.inLoader) return;
    entry.inLoader = false;
    if (!this.following || !this.#followed.delete(entry)) return;
    this.#waiting.delete(entry);
    this.following = this.#followed.size > 0;
    if (!this.following) this.#current.disable();
  }

  /** The load whose loader makes the present call, if it is followed. */
  get #caller(): Entry<K, T> | undefined {
    const entry = this.following ? this.#current.getStore() : undefined;
    return entry !== undefined && this.#followed.has(entry) ? entry : undefined;
  }

  #countKey(entry: Entry<K, T>): void {
    const had = this.#followed.get(entry);
    if (had !== undefined) this.#followed.set(entry, had + 1);
  }

  /** Whether each loader that is followed waits, and only for room or for other loaders. */
  get #stuck(): boolean {
    if (this.#waiting.size < this.#followed.size) return false;
    return [...this.#waiting.values()].flat().every((wanted) => this.#isQueued(wanted) || wanted.inLoader);
  }

  #isQueued({ stage }: Entry<K, T>): boolean {
    return stage === this.#capacity.queued || stage === this.#capacity.requeued;
  }

  /** An entry that this loader waits for, and that waits for room. */
  #queuedFor(entry: Entry<K, T>): Entry<K, T> | undefined {
    return this.#waiting.get(entry)?.find((wanted) => this.#isQueued(wanted));
  }

  #findWaiting(test: (entry: Entry<K, T>) => boolean): Entry<K, T> | undefined {
    for (const entry of this.#waiting.keys()) if (test(entry)) return entry;
    return undefined;
  }

  /** Whether its loader runs, on room that it could give up. */
  #hasRoom(entry: Entry<K, T>): boolean {
    return entry.stage === this.#capacity.opening && entry.inLoader;
  }

  /** Whether a load besides `except` has room that it could give up, and that no loader is about to hold. */
  #hasReserve(except?: Entry<K, T>): boolean {
    const isReserve = (entry: Entry<K, T>) => entry !== except && this.#hasRoom(entry) && !this.#wanted.has(entry);
    return this.#capacity.opening.members?.find(isReserve) !== undefined;
  }

  /** The queued entry for the loader that has had the most keys, and so is the likeliest to hold some. */
  #mostUrgent(): Entry<K, T> | undefined {
    let most = -1;
    let urgent: Entry<K, T> | undefined;
    for (const entry of this.#waiting.keys()) {
      const [had = 0, wanted] = [this.#followed.get(entry), this.#queuedFor(entry)];
      if (wanted !== undefined && had >= most) [most, urgent] = [had, wanted];
    }
    return urgent;
  }

  /** Takes the room of `giver`, for `wanted`. */
  #suspend(giver: Entry<K, T>, wanted: Entry<K, T> | undefined): true {
    this.#suspended.set(giver, ignore);
    // One that is not followed may come to hold a key unnoticed, so it gets its room back as soon as there is some.
    this.#capacity.move(giver, this.#followed.has(giver) ? this.#capacity.suspended : this.#capacity.requeued);
    if (wanted !== undefined) this.#capacity.moveToFront(wanted);
    return true;
  }

  #returned<Made>(entry: Entry<K, T>, made: Made): Made | Promise<Made> {
    this.unfollow(entry);
    if (this.#suspended.size === 0 || !this.#suspended.has(entry)) return made;
    return new Promise((resolve) => {
      this.#suspended.set(entry, () => resolve(made));
      this.#requeue(entry);
      this.#capacity.startLoads();
    });
  }

  #requeue(entry: Entry<K, T>): void {
    const capacity = this.#capacity;
    if (entry.stage === capacity.suspended && this.#suspended.has(entry)) capacity.move(entry, capacity.requeued);
  }
}
