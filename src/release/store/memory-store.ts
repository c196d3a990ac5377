import { commonRules } from '../../core/context.js';
import { DONE } from '../../core/support/async.js';
import { checkOptions } from '../../core/support/options.js';
import { type Clock, systemClock } from '../../core/time/clock.js';
import type { Claim, ClaimResult, Store, StoreRecord } from './store.js';

interface Entry {
  token: bigint | undefined;
  expiresAt: number;
}

/** Both maps are in arrival order, and no one waits while a permit is free. */
interface KeyQueue {
  readonly permits: number;
  readonly holders: Map<string, Entry>;
  readonly waiters: Map<string, Entry>;
  /** No entry expires before this. */
  nextExpiry: number;
}

class MemoryStore implements Store {
  readonly #clock: Clock;
  readonly #queues = new Map<string, KeyQueue>();
  readonly #records = new Map<string, { data: string; expiresAt: number; final: boolean }>();
  readonly #subscribers = new Set<{ listener(announced: string): void }>();
  /** Starts from the time of day, so that a fenced table also accepts the tokens of this program's next run. */
  #token = BigInt(Date.now()) * 1000n;
  #writesUntilSweep = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  async claim({ key, id, permits, mode, ttlMs, waitingTtlMs }: Claim): Promise<ClaimResult> {
    const now = this.#beginWrite();
    const queue = this.#prune(key, now) ?? { permits, holders: new Map(), waiters: new Map(), nextExpiry: Infinity };
    let entry: Entry | undefined = queue.holders.get(id) ?? queue.waiters.get(id);
    if (entry === undefined) {
      if (mode === 'renew') return { state: 'absent' };
      if (queue.permits !== permits) return { state: 'conflict', permits: queue.permits };
      const free = queue.holders.size < permits;
      if (mode === 'try' && !free) return { state: 'absent' };
      entry = { token: undefined, expiresAt: now };
      (free ? queue.holders : queue.waiters).set(id, entry);
      this.#queues.set(key, queue);
    }
    const held = queue.holders.has(id);
    entry.expiresAt = now + (held ? ttlMs : waitingTtlMs);
    queue.nextExpiry = Math.min(queue.nextExpiry, entry.expiresAt);
    if (!held) return { state: 'waiting', retryMs: queue.nextExpiry - now };
    entry.token ??= ++this.#token;
    return { state: 'held', token: entry.token };
  }

  async release({ key, id }: Pick<Claim, 'key' | 'id'>): Promise<void> {
    const queue = this.#queues.get(key);
    queue?.holders.delete(id);
    queue?.waiters.delete(id);
    this.#prune(key, this.#clock.now());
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

  /** Later, so that a listener never finds a queue half changed. */
  #announce(text: string): void {
    void DONE.then(() => {
      for (const { listener } of this.#subscribers) listener(text);
    });
  }

  /** Drops expired entries and promotes waiters. Gives the queue unless that emptied it. */
  #prune(key: string, now: number): KeyQueue | undefined {
    const queue = this.#queues.get(key);
    if (queue === undefined) return undefined;
    if (queue.nextExpiry <= now) {
      queue.nextExpiry = Infinity;
      for (const entries of [queue.holders, queue.waiters]) {
        for (const [id, { expiresAt }] of entries) {
          if (expiresAt <= now) entries.delete(id);
          else queue.nextExpiry = Math.min(queue.nextExpiry, expiresAt);
        }
      }
    }
    for (const [id, entry] of queue.waiters) {
      if (queue.holders.size === queue.permits) break;
      queue.waiters.delete(id);
      queue.holders.set(id, entry);
      this.#announce(id);
    }
    if (queue.holders.size > 0) return queue;
    this.#queues.delete(key);
    return undefined;
  }

  /** Gives the time. Sweeping once in as many writes as there are keys needs no timer, and costs O(1) a write. */
  #beginWrite(): number {
    const now = this.#clock.now();
    if (--this.#writesUntilSweep > 0) return now;
    for (const key of this.#queues.keys()) this.#prune(key, now);
    for (const [key, { expiresAt }] of this.#records) if (expiresAt <= now) this.#records.delete(key);
    this.#writesUntilSweep = this.#queues.size + this.#records.size + 16;
    return now;
  }
}

/** A store for one process. Give the same one to all who are to share keys or names. */
export function memoryStore(options?: { clock?: Clock | undefined }): Store {
  checkOptions('memoryStore', options, { clock: commonRules.clock });
  return new MemoryStore(options?.clock ?? systemClock);
}
