import { DONE } from '../support/async.js';
import type { Cancellation } from './abort.js';
import { waitOrAbort } from './wait-or-abort.js';

export type OnPermit = (semaphore: Semaphore) => void;

/** A number of permits, granted in arrival order. Whoever is granted one must `release` it. */
export class Semaphore {
  /** Made for the first waiter, which most never have. */
  #queue: Set<OnPermit> | undefined;
  #free: number;

  constructor(permits: number) {
    this.#free = permits;
  }

  tryAcquire(): boolean {
    if (this.#free === 0) return false;
    this.#free--;
    return true;
  }

  /** Calls back with a permit, at once if one is free. */
  enqueue(onPermit: OnPermit): void {
    if (this.tryAcquire()) onPermit(this);
    else this.#queue = (this.#queue ?? new Set()).add(onPermit);
  }

  /** Whether `onPermit` was still waiting. */
  dequeue(onPermit: OnPermit): boolean {
    return this.#queue?.delete(onPermit) ?? false;
  }

  /** After an abort it rejects, and the caller has no permit. */
  acquire(cancellation?: Cancellation): Promise<void> {
    if (this.tryAcquire()) return DONE;
    let grant: () => void;
    const granted = new Promise<void>((resolve) => {
      grant = () => resolve();
      this.enqueue(grant);
    });
    // The permit may have been granted in the same turn as the abort.
    return waitOrAbort(granted, { cancellation, onGiveUp: () => this.dequeue(grant) || this.release() });
  }

  release(): void {
    const next = this.#queue?.values().next().value;
    if (next === undefined) this.#free++;
    else {
      this.dequeue(next);
      next(this);
    }
  }

  async run<V>(work: () => Promise<V>): Promise<V> {
    if (!this.tryAcquire()) await this.acquire();
    try {
      return await work();
    } finally {
      this.release();
    }
  }
}
