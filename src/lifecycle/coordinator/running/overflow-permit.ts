import type { Cancellation } from '../../../core/waiting/abort.js';
import { Semaphore } from '../../../core/waiting/semaphore.js';

/** A semaphore of one permit, or something that acts like one. */
export interface Mutex {
  /** After an abort it rejects, and the caller holds nothing. */
  acquire(cancellation: Cancellation): Promise<void>;
  release(): void;
}

/**
 * One transaction's hold on the permit to go beyond a pool's `max`. The work that it waits for cannot ask the coordinator,
 * since the transaction may have the permit itself. So that work shares this hold, which lasts while anyone uses it.
 */
export class OverflowPermit {
  readonly #source: Mutex;
  /** Only one may wait for the source: a second would be waiting for the first. */
  readonly #asking = new Semaphore(1);
  readonly #turns = new Map<string, Semaphore>();
  #users = 0;

  constructor(source: Mutex) {
    this.#source = source;
  }

  get held(): boolean {
    return this.#users > 0;
  }

  /** A share in this hold. Those for the same `use` take turns, so that many calls side by side open one connection. */
  share(use: string): Mutex {
    const turn = this.#turns.get(use) ?? new Semaphore(1);
    this.#turns.set(use, turn);
    return {
      acquire: async (cancellation) => {
        await turn.acquire(cancellation);
        try {
          await this.#retain(cancellation);
        } catch (error) {
          turn.release();
          throw error;
        }
      },
      release: () => {
        if (--this.#users === 0) this.#source.release();
        turn.release();
      },
    };
  }

  async #retain(cancellation: Cancellation): Promise<void> {
    await this.#asking.acquire(cancellation);
    try {
      if (this.#users === 0) await this.#source.acquire(cancellation);
      this.#users++;
    } finally {
      this.#asking.release();
    }
  }
}
