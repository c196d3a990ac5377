import type { Context } from '../../core/context.js';
import { detached } from '../../core/support/detached.js';
import { Backoff } from '../../core/time/backoff.js';
import type { Deadline, Expiring } from '../../core/time/deadlines.js';

/** A call to a store that is repeated: by a waiter, a holder, a registration or a watch. */
export interface HeartbeatTask {
  /** Asks once, and gives the time until it should ask again. Must settle in bounded time. */
  beat(): Promise<number>;
  /** `beat` rejected. Gives the longest pause before the next. Must not throw. */
  beatFailed(error: unknown): number;
}

/** The usual limit of the pause after a failed beat. */
export const LONGEST_PAUSE_MS = 1000;

/** Runs beats in the background, one at a time, and backs off while they fail. */
export class Heartbeat implements Expiring {
  stopped = false;
  readonly #context: Context;
  readonly #task: HeartbeatTask;
  #backoff: Backoff | undefined;
  #next: Deadline | undefined;
  #running: Promise<boolean> | undefined;
  #again = false;

  constructor(context: Context, task: HeartbeatTask) {
    this.#context = context;
    this.#task = task;
  }

  /** Sets the time of the next beat. */
  schedule(delayMs: number): void {
    if (this.stopped) return;
    this.#next = this.#context.background.add(this.#context.clock.now() + delayMs, this);
  }

  /** Beats now. A beat that is already running may have been answered before whatever caused this, so another follows it. */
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
    return this.#task.beat().then(
      (delayMs) => {
        this.#backoff = undefined;
        this.#running = undefined;
        if (this.#again) this.wake();
        else this.schedule(delayMs);
        return true;
      },
      (error: unknown) => {
        const longestMs = this.stopped ? 0 : this.#task.beatFailed(error);
        this.#backoff ??= new Backoff(this.#context.clock);
        this.#running = undefined;
        this.schedule(this.#backoff.nextDelay(longestMs));
        return false;
      },
    );
  }
}
