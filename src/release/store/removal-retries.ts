import type { Context } from '../../core/context.js';
import { Heartbeat, LONGEST_PAUSE_MS } from './heartbeat.js';
import { isRefusal } from './store-client.js';

/** In an outage, each caller who gives up may leave an entry behind. Past this many, those are left to expire. */
const MOST_RETRIES = 256;
const FIRST_REPEAT_MS = 1000;
/** By then, a network has delivered a request or dropped it. */
const LAST_REPEAT_MS = 120_000;

/** A call that takes something out of a store: the release of a claim, or a registration's tombstone. */
export interface Removal {
  send(): Promise<unknown>;
  /** After this long, what it removes has expired anyway. */
  readonly ttlMs: number;
  readonly knownToExist: boolean;
  /** Whether a request that got no answer may yet arrive and undo it. It is then repeated, ever more rarely. */
  readonly mayBeUndone?: boolean;
}

/** Sends removals again in the background, until they succeed, are refused or no longer matter. */
export class RemovalRetries {
  readonly #context: Context;
  readonly #running = new Set<Heartbeat>();
  #stopped = false;

  constructor(context: Context) {
    this.#context = context;
  }

  /** For a removal that has not succeeded yet. */
  retry(removal: Removal): void {
    this.#add(removal)?.wake();
  }

  /** For one that has just succeeded, but may be undone. */
  repeatLater(removal: Removal): void {
    this.#add(removal)?.schedule(FIRST_REPEAT_MS);
  }

  /** For one that is not due yet. */
  sendAfter(removal: Removal, delayMs: number): void {
    this.#add(removal, delayMs)?.schedule(delayMs);
  }

  stop(): void {
    this.#stopped = true;
    for (const heartbeat of this.#running) void heartbeat.stop();
  }

  #add({ send, ttlMs, knownToExist, mayBeUndone }: Removal, dueInMs = 0): Heartbeat | undefined {
    if (this.#stopped || (!knownToExist && this.#running.size >= MOST_RETRIES)) return undefined;
    const { clock } = this.#context;
    const since = clock.now() + dueInMs;
    const end = (): number => {
      void heartbeat.stop();
      this.#running.delete(heartbeat);
      return 0;
    };
    const heartbeat = new Heartbeat(this.#context, {
      beat: async () => {
        await send();
        const ageMs = clock.now() - since;
        return mayBeUndone && ageMs < LAST_REPEAT_MS ? Math.max(ageMs, FIRST_REPEAT_MS) : end();
      },
      beatFailed: (error) => (isRefusal(error) || clock.now() - since >= ttlMs ? end() : LONGEST_PAUSE_MS),
    });
    this.#running.add(heartbeat);
    return heartbeat;
  }
}
