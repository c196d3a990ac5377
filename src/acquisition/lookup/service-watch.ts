import { LeaseholdError } from '../../core/errors.js';
import { guarded } from '../../core/support/async.js';
import type { AcquireOptions } from '../../core/types.js';
import { rejectionForOptions } from '../../core/waiting/acquire-context.js';
import { WaitQueue } from '../../core/waiting/wait-queue.js';
import { Heartbeat, type HeartbeatTask, LONGEST_PAUSE_MS } from '../../release/store/heartbeat.js';
import { isRefusal } from '../../release/store/store-client.js';
import { type InstanceRecord, matches, prefixOf, sameAttributes } from './records.js';
import type { RegistryChild, RegistryState } from './registry-state.js';
import type { Attributes, Instance, InstanceChange, Watch } from './types.js';

interface KnownInstance {
  instance: Instance;
  readonly ttlMs: number;
  /** Set while its absence may be the store's fault: how much longer it is kept. */
  graceMs: number | undefined;
}

export interface WatchListener {
  changed?(change: InstanceChange): unknown;
  /** After each listing: the live instances or, if there are none, the last that expired without being released. */
  listed?(usable: readonly Instance[]): void;
  /** Asking the store again is unlikely to help. */
  refused?(error: unknown): void;
}

/**
 * Follows a name by comparing whole listings. An announcement only brings the next listing forward, so nothing has
 * to be replayed after a lost connection.
 */
export class ServiceWatch implements Watch, RegistryChild, HeartbeatTask {
  readonly #state: RegistryState;
  readonly #prefix: string;
  readonly #wanted: Attributes;
  readonly #listener: WatchListener;
  readonly #heartbeat: Heartbeat;
  readonly #readiness: WaitQueue<void>;
  readonly #known = new Map<string, KnownInstance>();
  /** The fallback when none is live: a store that refuses writes makes healthy instances expire, all within a `ttlMs`. */
  readonly #expired = new Map<string, { instance: Instance; until: number }>();
  #listedAt: number | undefined;

  constructor(state: RegistryState, name: string, wanted: Attributes | undefined, listener: WatchListener) {
    this.#state = state;
    this.#prefix = prefixOf(name);
    this.#wanted = { ...wanted };
    this.#listener = listener;
    this.#heartbeat = new Heartbeat(state.context, this);
    this.#readiness = new WaitQueue(state.context, state.store.acquireTimeoutMs, {
      timedOut: ({ timeoutMs }) => state.store.noAnswerError(timeoutMs),
    });
    state.children.add(this);
    state.stats.watches++;
    state.store.subscription.add(this.#prefix.trimEnd(), this.#heartbeat);
    this.#heartbeat.wake();
  }

  get instances(): Instance[] {
    return [...this.#known.values()].map(({ instance }) => instance);
  }

  async ready(options?: AcquireOptions): Promise<void> {
    if (this.#heartbeat.stopped) throw this.#closedError();
    const rejection = rejectionForOptions(this.#state.context.label, options);
    return rejection ?? (this.#listedAt === undefined ? this.#readiness.add(options) : undefined);
  }

  async close(): Promise<void> {
    if (this.#heartbeat.stopped) return;
    const state = this.#state;
    void this.#heartbeat.stop();
    this.#readiness.rejectAll(this.#closedError());
    state.children.delete(this);
    state.stats.watches--;
    state.stats.instances -= this.#known.size;
    state.store.subscription.remove(this.#prefix.trimEnd(), this.#heartbeat);
    await state.store.subscription.closeIfUnused();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async beat(): Promise<number> {
    const state = this.#state;
    const records = state.parseRecords(await state.store.call((store, request) => store.list(this.#prefix, request)));
    const now = state.context.clock.now();
    const sinceMs = now - (this.#listedAt ?? now);
    this.#listedAt = now;
    let nextMs = state.store.pollMs;
    const live = new Set<string>();
    // Additions come first, so that a fleet that was replaced never looks empty.
    for (const record of records) {
      if (record.instance === undefined || record.leftMs <= 0 || !matches(record.instance, this.#wanted)) continue;
      live.add(record.id);
      nextMs = Math.min(nextMs, record.leftMs + 1);
      const known = this.#known.get(record.id);
      if (known === undefined) this.#report('added', record.instance, record.ttlMs);
      else if (!sameAttributes(known.instance, record.instance)) this.#report('changed', record.instance, known.ttlMs);
    }
    const byId = new Map(records.map((record) => [record.id, record]));
    const hadAny = this.#known.size > 0;
    for (const [id, known] of this.#known) {
      const inGrace = this.#updateGrace(known, byId.get(id), sinceMs);
      if (live.has(id) || inGrace) nextMs = Math.min(nextMs, known.ttlMs / 4);
      else {
        this.#expired.set(id, { instance: known.instance, until: now + known.ttlMs });
        this.#report('removed', known.instance, known.ttlMs);
      }
    }
    for (const [id, { until }] of this.#expired) {
      if (live.has(id) || this.#optedOut(byId.get(id)) || (hadAny && now > until)) this.#expired.delete(id);
    }
    const usable = [...(this.#known.size > 0 ? this.#known : this.#expired).values()];
    if (!this.#heartbeat.stopped) this.#listener.listed?.(usable.map(({ instance }) => instance));
    this.#readiness.resolveAll();
    return nextMs;
  }

  beatFailed(error: unknown): number {
    if (!isRefusal(error)) return LONGEST_PAUSE_MS;
    this.#readiness.rejectAll(error);
    this.#listener.refused?.(error);
    return Math.max(Math.min(this.#state.store.pollMs, 30_000), LONGEST_PAUSE_MS);
  }

  /**
   * Whether an instance that is not listed as live should be kept. When the store has lost its record, or was out of
   * reach for long enough to make it expire, it gets one `ttlMs` of a working store in which to register again.
   */
  #updateGrace(known: KnownInstance, record: InstanceRecord | undefined, sinceMs: number): boolean {
    const { ttlMs } = known;
    if (this.#optedOut(record)) return false;
    if (record?.instance !== undefined && record.leftMs > ttlMs / 2) {
      known.graceMs = undefined;
      return false;
    }
    if (known.graceMs !== undefined) known.graceMs -= Math.min(sinceMs, ttlMs / 3);
    else if (record === undefined || sinceMs > ttlMs / 2) known.graceMs = ttlMs;
    return (known.graceMs ?? 0) > 0;
  }

  /** Whether the instance was released, or no longer has the wanted attributes. */
  #optedOut(record: InstanceRecord | undefined): boolean {
    return record !== undefined && (record.instance === undefined || !matches(record.instance, this.#wanted));
  }

  #report(type: InstanceChange['type'], instance: Instance, ttlMs: number): void {
    if (this.#heartbeat.stopped) return;
    const state = this.#state;
    const before = this.#known.size;
    if (type === 'removed') this.#known.delete(instance.id);
    else this.#known.set(instance.id, { instance, ttlMs, graceMs: undefined });
    state.stats.instances += this.#known.size - before;
    guarded(
      () => this.#listener.changed?.({ type, instance }),
      (error) => state.context.failed('the listener of a watch', error),
    );
    state.report(type, { instance });
  }

  #closedError(): LeaseholdError {
    return new LeaseholdError('CLOSED', `${this.#state.context.label}: this watch is closed.`);
  }
}
