import { LeaseholdError } from '../../core/errors.js';
import { guarded } from '../../core/support/async.js';
import type { AcquireOptions } from '../../core/types.js';
import { rejectionForOptions } from '../../core/waiting/acquire-context.js';
import { WaitQueue } from '../../core/waiting/wait-queue.js';
import { type Beating, Heartbeat } from '../../release/store/heartbeat.js';
import { isRefusal, LONGEST_PAUSE_MS } from '../../release/store/store-client.js';
import { matches, prefixOf, type Sighting, sameAttributes } from './records.js';
import type { Directory, Part } from './registry-state.js';
import type { Attributes, Instance, InstanceChange, Watch } from './types.js';

interface Known {
  instance: Instance;
  readonly ttlMs: number;
  /** Set while its absence may be the store's fault: how much longer it is believed in. */
  patienceMs: number | undefined;
}

export interface Viewer {
  changed?(change: InstanceChange): unknown;
  /** After each listing: the live instances or, if there are none, the last that lapsed without a farewell. */
  listed?(usable: readonly Instance[]): void;
  /** Asking the store again is unlikely to help. */
  refused?(error: unknown): void;
}

/**
 * Follows a name by comparing whole listings. An announcement only brings the next listing forward, so nothing has
 * to be replayed after a lost connection.
 */
export class View implements Watch, Part, Beating {
  readonly #directory: Directory;
  readonly #prefix: string;
  readonly #wanted: Attributes;
  readonly #viewer: Viewer;
  readonly #heartbeat: Heartbeat;
  readonly #readiness: WaitQueue<void>;
  readonly #known = new Map<string, Known>();
  /** A store that refuses writes makes a healthy fleet lapse, one by one, within a `ttlMs`. */
  readonly #lapsed = new Map<string, { instance: Instance; until: number }>();
  #heardAt: number | undefined;

  constructor(directory: Directory, name: string, wanted: Attributes | undefined, viewer: Viewer) {
    this.#directory = directory;
    this.#prefix = prefixOf(name);
    this.#wanted = { ...wanted };
    this.#viewer = viewer;
    this.#heartbeat = new Heartbeat(directory.context, this);
    this.#readiness = new WaitQueue(directory.context, directory.acquireTimeoutMs, {
      timedOut: ({ timeoutMs }) => directory.timeout(`got no answer from its store within ${timeoutMs} ms.`),
    });
    directory.parts.add(this);
    directory.counts.watches++;
    directory.listen(this.#prefix.trimEnd(), this.#heartbeat);
    this.#heartbeat.wake();
  }

  get instances(): Instance[] {
    return [...this.#known.values()].map(({ instance }) => instance);
  }

  async ready(options?: AcquireOptions): Promise<void> {
    if (this.#heartbeat.stopped) throw this.#closedError();
    const refusal = rejectionForOptions(this.#directory.context.label, options);
    return refusal ?? (this.#heardAt === undefined ? this.#readiness.add(options) : undefined);
  }

  async close(): Promise<void> {
    if (this.#heartbeat.stopped) return;
    const directory = this.#directory;
    void this.#heartbeat.stop();
    this.#readiness.rejectAll(this.#closedError());
    directory.parts.delete(this);
    directory.counts.watches--;
    directory.counts.instances -= this.#known.size;
    directory.unlisten(this.#prefix.trimEnd(), this.#heartbeat);
    await directory.hangUp();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async beat(): Promise<number> {
    const directory = this.#directory;
    const sightings = directory.read(await directory.call((store, call) => store.list(this.#prefix, call)));
    const now = directory.context.clock.now();
    const sinceMs = now - (this.#heardAt ?? now);
    this.#heardAt = now;
    let nextMs = directory.pollMs;
    const live = new Set<string>();
    // Additions come first, so that a fleet that was replaced never looks empty.
    for (const sighting of sightings) {
      if (sighting.instance === undefined || sighting.leftMs <= 0 || !matches(sighting.instance, this.#wanted))
        continue;
      live.add(sighting.id);
      nextMs = Math.min(nextMs, sighting.leftMs + 1);
      const known = this.#known.get(sighting.id);
      if (known === undefined) this.#report('added', sighting.instance, sighting.ttlMs);
      else if (!sameAttributes(known.instance, sighting.instance))
        this.#report('changed', sighting.instance, known.ttlMs);
    }
    const byId = new Map(sightings.map((sighting) => [sighting.id, sighting]));
    const hadAny = this.#known.size > 0;
    for (const [id, known] of this.#known) {
      const excused = this.#excuse(known, byId.get(id), sinceMs);
      if (live.has(id) || excused) nextMs = Math.min(nextMs, known.ttlMs / 4);
      else {
        this.#lapsed.set(id, { instance: known.instance, until: now + known.ttlMs });
        this.#report('removed', known.instance, known.ttlMs);
      }
    }
    for (const [id, { until }] of this.#lapsed) {
      if (live.has(id) || this.#withdrew(byId.get(id)) || (hadAny && now > until)) this.#lapsed.delete(id);
    }
    const usable = [...(this.#known.size > 0 ? this.#known : this.#lapsed).values()];
    if (!this.#heartbeat.stopped) this.#viewer.listed?.(usable.map(({ instance }) => instance));
    this.#readiness.resolveAll();
    return nextMs;
  }

  missed(error: unknown): number {
    if (!isRefusal(error)) return LONGEST_PAUSE_MS;
    this.#readiness.rejectAll(error);
    this.#viewer.refused?.(error);
    return Math.max(Math.min(this.#directory.pollMs, 30_000), LONGEST_PAUSE_MS);
  }

  /**
   * Whether an instance that is not listed as live should be kept. When the store has forgotten it, or was out of
   * reach for long enough to make it lapse, it gets one `ttlMs` of a working store in which to register again.
   */
  #excuse(known: Known, sighting: Sighting | undefined, sinceMs: number): boolean {
    const { ttlMs } = known;
    if (this.#withdrew(sighting)) return false;
    if (sighting?.instance !== undefined && sighting.leftMs > ttlMs / 2) {
      known.patienceMs = undefined;
      return false;
    }
    if (known.patienceMs !== undefined) known.patienceMs -= Math.min(sinceMs, ttlMs / 3);
    else if (sighting === undefined || sinceMs > ttlMs / 2) known.patienceMs = ttlMs;
    return (known.patienceMs ?? 0) > 0;
  }

  /** Whether the instance itself has said that it is not to be used. */
  #withdrew(sighting: Sighting | undefined): boolean {
    return sighting !== undefined && (sighting.instance === undefined || !matches(sighting.instance, this.#wanted));
  }

  #report(type: InstanceChange['type'], instance: Instance, ttlMs: number): void {
    if (this.#heartbeat.stopped) return;
    const directory = this.#directory;
    const before = this.#known.size;
    if (type === 'removed') this.#known.delete(instance.id);
    else this.#known.set(instance.id, { instance, ttlMs, patienceMs: undefined });
    directory.counts.instances += this.#known.size - before;
    guarded(
      () => this.#viewer.changed?.({ type, instance }),
      (error) => directory.context.failed('the listener of a watch', error),
    );
    directory.report(type, { instance });
  }

  #closedError(): LeaseholdError {
    return new LeaseholdError('CLOSED', `${this.#directory.context.label}: this watch is closed.`);
  }
}
