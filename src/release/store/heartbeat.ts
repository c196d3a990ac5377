import type { Context } from '../../core/context.js';
import { detached } from '../../core/support/detached.js';
import { Backoff } from '../../core/time/backoff.js';
import type { Deadline, Expiring } from '../../core/time/deadlines.js';

/** Something that keeps asking a store: a waiter, a holder, a registration or a watch. */
export interface Beating {
  /** Asks once, and gives the time until it should ask again. Must settle in bounded time. */
  beat(): Promise<number>;
  /** A beat rejected. Gives the longest pause before the next. Must not throw. */
  missed(error: unknown): number;
}

/** Runs beats in the background, one at a time, and backs off while they fail. */
export class Heartbeat implements Expiring {
  stopped = false;
  readonly #context: Context;
  readonly #owner: Beating;
  #backoff: Backoff | undefined;
  #next: Deadline | undefined;
  #running: Promise<boolean> | undefined;
  #again = false;

  constructor(context: Context, owner: Beating) {
    this.#context = context;
    this.#owner = owner;
  }

  /** Sets the time of the next beat. */
  after(delayMs: number): void {
    if (this.stopped) return;
    this.#next = this.#context.background.add(this.#context.clock.now() + delayMs, this);
  }

  /** Beats now. A beat that is already running may have been answered before the news, so another follows it. */
  wake(): void {
    if (this.stopped) return;
    this.#cancel();
    this.#again = this.#running !== undefined;
    this.#running ??= detached(() => this.#run());
  }

  expire(): void {
    this.wake();
  }

  /** If a beat is running, gives a promise of whether it succeeded. */
  stop(): Promise<boolean> | undefined {
    this.stopped = true;
    this.#cancel();
    return this.#running;
  }

  #cancel(): void {
    if (this.#next !== undefined) this.#context.background.cancel(this.#next);
    this.#next = undefined;
  }

  #run(): Promise<boolean> {
    return this.#owner.beat().then(
      (delayMs) => {
        this.#backoff = undefined;
        this.#running = undefined;
        if (this.#again) this.wake();
        else this.after(delayMs);
        return true;
      },
      (error: unknown) => {
        const longestMs = this.stopped ? 0 : this.#owner.missed(error);
        this.#backoff ??= new Backoff(this.#context.clock);
        this.#running = undefined;
        this.after(this.#backoff.nextDelay(longestMs));
        return false;
      },
    );
  }
}
