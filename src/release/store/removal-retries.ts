import type { Context } from '../../core/context.js';
import { Heartbeat } from './heartbeat.js';
import { isRefusal, LONGEST_PAUSE_MS } from './store-client.js';

/** In an outage, each caller who gives up leaves something that may exist. Past this many, those are left to lapse. */
const MOST_RETRIES = 256;
const FIRST_ECHO_MS = 1000;
/** By then, a network has delivered a request or dropped it. */
const LAST_ECHO_MS = 120_000;

/** A release or a farewell. */
export interface Parting {
  send(): Promise<unknown>;
  /** After this long, what it removes has lapsed anyway. */
  readonly ttlMs: number;
  /** Whether what it removes is known to exist. */
  readonly certain: boolean;
  /** Whether a request that got no answer may yet arrive and undo it. It is then repeated, ever more rarely. */
  readonly echo?: boolean;
}

/** Partings that go on in the background, until they succeed, are refused or no longer matter. */
export class Retries {
  readonly #context: Context;
  readonly #running = new Set<Heartbeat>();
  #stopped = false;

  constructor(context: Context) {
    this.#context = context;
  }

  /** `sent`: it has just succeeded, so only its echoes are left. */
  add({ send, ttlMs, certain, echo }: Parting, sent = false): void {
    if (this.#stopped || (sent && !echo) || (!certain && this.#running.size >= MOST_RETRIES)) return;
    const { clock } = this.#context;
    const since = clock.now();
    const end = (): number => {
      void heartbeat.stop();
      this.#running.delete(heartbeat);
      return 0;
    };
    const heartbeat = new Heartbeat(this.#context, {
      beat: async () => {
        await send();
        const ageMs = clock.now() - since;
        return echo && ageMs < LAST_ECHO_MS ? Math.max(ageMs, FIRST_ECHO_MS) : end();
      },
      missed: (error) => (isRefusal(error) || clock.now() - since >= ttlMs ? end() : LONGEST_PAUSE_MS),
    });
    this.#running.add(heartbeat);
    if (sent) heartbeat.after(FIRST_ECHO_MS);
    else heartbeat.wake();
  }

  stop(): void {
    this.#stopped = true;
    for (const heartbeat of this.#running) void heartbeat.stop();
  }
}
