import { commonRules } from '../../core/context.js';
import { DONE } from '../../core/support/async.js';
import { checkOptions } from '../../core/support/options.js';
import { type Clock, systemClock } from '../../core/time/clock.js';
import type { Claim, Standing, Store, StoreRecord } from './store.js';

interface Place {
  token: bigint | undefined;
  expiresAt: number;
}

/** Both maps are in arrival order, and no one waits while a permit is free. */
interface Line {
  readonly permits: number;
  readonly holders: Map<string, Place>;
  readonly waiters: Map<string, Place>;
  /** No place lapses before this. */
  soonest: number;
}

class MemoryStore implements Store {
  readonly #clock: Clock;
  readonly #lines = new Map<string, Line>();
  readonly #records = new Map<string, { data: string; expiresAt: number; final: boolean }>();
  readonly #subscribers = new Set<{ listener(announced: string): void }>();
  /** Starts from the time of day, so that a fenced table also accepts the tokens of this program's next run. */
  #token = BigInt(Date.now()) * 1000n;
  #writesUntilSweep = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  async claim({ key, id, permits, mode, ttlMs, waitingTtlMs }: Claim): Promise<Standing> {
    const now = this.#beginWrite();
    const line = this.#tidy(key, now) ?? { permits, holders: new Map(), waiters: new Map(), soonest: Infinity };
    let place: Place | undefined = line.holders.get(id) ?? line.waiters.get(id);
    if (place === undefined) {
      if (mode === 'renew') return { state: 'absent' };
      if (line.permits !== permits) return { state: 'conflict', permits: line.permits };
      const free = line.holders.size < permits;
      if (mode === 'try' && !free) return { state: 'absent' };
      place = { token: undefined, expiresAt: now };
      (free ? line.holders : line.waiters).set(id, place);
      this.#lines.set(key, line);
    }
    const held = line.holders.has(id);
    place.expiresAt = now + (held ? ttlMs : waitingTtlMs);
    line.soonest = Math.min(line.soonest, place.expiresAt);
    if (!held) return { state: 'waiting', retryMs: line.soonest - now };
    place.token ??= ++this.#token;
    return { state: 'held', token: place.token };
  }

  async release({ key, id }: Pick<Claim, 'key' | 'id'>): Promise<void> {
    const line = this.#lines.get(key);
    line?.holders.delete(id);
    line?.waiters.delete(id);
    this.#tidy(key, this.#clock.now());
  }

  async put({ key, data, ttlMs, final = false }: StoreRecord): Promise<void> {
    const now = this.#beginWrite();
    const old = this.#records.get(key);
    if (old?.final && old.expiresAt > now) return;
    this.#records.set(key, { data, expiresAt: now + ttlMs, final });
    if (old?.data !== data || old.expiresAt <= now) this.#announce(key);
  }

  async list(prefix: string): Promise<StoreRecord[]> {
    const now = this.#clock.now();
    const found: StoreRecord[] = [];
    for (const [key, { data, expiresAt }] of this.#records) {
      if (expiresAt > now && key.startsWith(prefix)) found.push({ key, data, ttlMs: expiresAt - now });
    }
    return found;
  }

  subscribe(listener: (announced: string | undefined) => void): () => void {
    const subscriber = { listener };
    this.#subscribers.add(subscriber);
    void DONE.then(() => this.#subscribers.has(subscriber) && listener(undefined));
    return () => void this.#subscribers.delete(subscriber);
  }

  /** Later, so that a listener never finds a line half changed. */
  #announce(text: string): void {
    void DONE.then(() => {
      for (const { listener } of this.#subscribers) listener(text);
    });
  }

  /** Drops lapsed places and moves waiters up. Gives the line unless that emptied it. */
  #tidy(key: string, now: number): Line | undefined {
    const line = this.#lines.get(key);
    if (line === undefined) return undefined;
    if (line.soonest <= now) {
      line.soonest = Infinity;
      for (const places of [line.holders, line.waiters]) {
        for (const [id, { expiresAt }] of places) {
          if (expiresAt <= now) places.delete(id);
          else line.soonest = Math.min(line.soonest, expiresAt);
        }
      }
    }
    for (const [id, place] of line.waiters) {
      if (line.holders.size === line.permits) break;
      line.waiters.delete(id);
      line.holders.set(id, place);
      this.#announce(id);
    }
    if (line.holders.size > 0) return line;
    this.#lines.delete(key);
    return undefined;
  }

  /** Gives the time. Sweeping once in as many writes as there are keys needs no timer, and costs O(1) a write. */
  #beginWrite(): number {
    const now = this.#clock.now();
    if (--this.#writesUntilSweep > 0) return now;
    for (const key of this.#lines.keys()) this.#tidy(key, now);
    for (const [key, { expiresAt }] of this.#records) if (expiresAt <= now) this.#records.delete(key);
    this.#writesUntilSweep = this.#lines.size + this.#records.size + 16;
    return now;
  }
}

/** A store for one process. Those who are to meet in it must be given the same one. */
export function memoryStore(options?: { clock?: Clock | undefined }): Store {
  checkOptions('memoryStore', options, { clock: commonRules.clock });
  return new MemoryStore(options?.clock ?? systemClock);
}
