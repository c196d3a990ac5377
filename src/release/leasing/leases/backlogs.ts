/** Each entry in the store costs a call every `pollMs`, so any further waiters wait in their own process. */
const MOST_QUEUED = 128;

export interface BacklogWaiter {
  /** Sends its first claim. `behindOthers`: waiters of this process are in the store's queue already. */
  start(behindOthers: boolean): void;
}

interface Backlog {
  /** Those that have not started. Made on first need: most keys never have two waiters. */
  pending: Set<BacklogWaiter> | undefined;
  /** The one whose first claim has no answer yet. */
  starting: BacklogWaiter | undefined;
  /** How many are in the store's queue. */
  queued: number;
}

/** This process's waiters, by key. They join the store's queue one by one, or a connection pool could reorder them. */
export class Backlogs {
  readonly #byKey = new Map<string, Backlog>();

  /** Starts `waiter` when its turn comes. Pair it with `remove`. */
  add(key: string, waiter: BacklogWaiter): void {
    const backlog = this.#byKey.get(key);
    if (backlog === undefined) {
      this.#byKey.set(key, { pending: undefined, starting: waiter, queued: 0 });
      waiter.start(false);
    } else {
      backlog.pending = (backlog.pending ?? new Set<BacklogWaiter>()).add(waiter);
      this.#startNext(key, backlog);
    }
  }

  /** The store has put `waiter` in its queue. */
  markQueued(key: string, waiter: BacklogWaiter): void {
    const backlog = this.#byKey.get(key) as Backlog;
    if (backlog.starting !== waiter) return;
    backlog.starting = undefined;
    backlog.queued++;
    this.#startNext(key, backlog);
  }

  remove(key: string, waiter: BacklogWaiter): void {
    const backlog = this.#byKey.get(key) as Backlog;
    if (backlog.starting === waiter) backlog.starting = undefined;
    else if (!backlog.pending?.delete(waiter)) backlog.queued--;
    this.#startNext(key, backlog);
  }

  #startNext(key: string, backlog: Backlog): void {
    if (backlog.starting !== undefined || backlog.queued >= MOST_QUEUED) return;
    const next = backlog.pending?.values().next().value;
    if (next !== undefined) {
      backlog.pending?.delete(next);
      backlog.starting = next;
      next.start(backlog.queued > 0);
    } else if (backlog.queued === 0) this.#byKey.delete(key);
  }
}
