import { isPermanent, LeaseholdError, rootCause } from '../../core/errors.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import { type ForwardedAcquire, Wrapper } from '../../core/strategies/wrapper.js';
import { ignore } from '../../core/support/async.js';
import { describe } from '../../core/support/redact.js';
import type { AcquireOptions, CloseOptions } from '../../core/types.js';
import { listen, unlisten } from '../../core/waiting/abort.js';
import { AcquireContext } from '../../core/waiting/acquire-context.js';
import { WaitGroup, waitOrAbort } from '../../core/waiting/wait-or-abort.js';
import { WaitQueue } from '../../core/waiting/wait-queue.js';
import { Backend, type SourceFactory } from './backend.js';
import type { RegistryChild, RegistryState } from './registry-state.js';
import { ServiceWatch, type WatchListener } from './service-watch.js';
import type { Attributes, Instance, Service, ServiceOptions } from './types.js';

/** Opens each value on the least busy instance, and tries every other before it gives up. */
export class Balancer<T> extends Wrapper<T> implements Service<T>, RegistryChild, WatchListener {
  readonly #state: RegistryState;
  readonly #name: string;
  readonly #make: SourceFactory<T>;
  readonly #wanted: Attributes;
  readonly #openTimeoutMs: number;
  readonly #backends = new Map<string, Backend<T>>();
  /** Callers who wait for there to be an instance. Each one's `data` is its whole timeout, for the message. */
  readonly #waiters: WaitQueue<void, number>;
  /** The wait for the store to stop listening, which a silent server would prolong. */
  readonly #untilDeadline = new WaitGroup();
  #watch: ServiceWatch | undefined;
  #choices = 0;

  constructor(state: RegistryState, name: string, make: SourceFactory<T>, options: ServiceOptions) {
    super(state.context);
    this.#state = state;
    this.#name = name;
    this.#make = make;
    this.#wanted = { ...options.attributes };
    this.#openTimeoutMs = options.openTimeoutMs ?? 3000;
    this.#waiters = new WaitQueue(this.context, state.store.acquireTimeoutMs, {
      timedOut: ({ data: timeoutMs }) => {
        const such = Object.keys(this.#wanted).length > 0 ? ' with the attributes asked for' : '';
        return state.store.timeoutError(`found no instance of ${JSON.stringify(name)}${such} within ${timeoutMs} ms.`);
      },
    });
    state.children.add(this);
  }

  acquire(options?: AcquireOptions): Promise<BaseHandle<T>> {
    return this.rejectionFor(options) ?? this.#acquire(this.beginForward(options));
  }

  override ready(options?: AcquireOptions): Promise<void> {
    return this.rejectionFor(options) ?? this.#startWatch().ready(options);
  }

  override async close(options?: CloseOptions): Promise<void> {
    await super.close(options);
    this.#state.children.delete(this);
  }

  override closedError(): LeaseholdError {
    const message = `${this.context.label}: this resource for ${JSON.stringify(this.#name)} is closed.`;
    return new LeaseholdError('CLOSED', message);
  }

  listed(usable: readonly Instance[]): void {
    for (const instance of usable) {
      const backend = this.#backends.get(instance.id);
      if (backend === undefined) this.#backends.set(instance.id, new Backend(this, instance, this.#make));
      else backend.instance = instance;
    }
    const ids = new Set(usable.map(({ id }) => id));
    const gone = [...this.#backends.values()].filter(({ instance }) => !ids.has(instance.id));
    // All are removed before any is retired, or a pool that replaces a retired value could choose a gone instance.
    for (const { instance } of gone) this.#backends.delete(instance.id);
    for (const backend of gone) backend.retire();
    if (usable.length > 0) this.#waiters.resolveAll();
  }

  refused(error: unknown): void {
    this.#waiters.rejectAll(error);
  }

  protected override stop(reason: LeaseholdError): void {
    if (this.#watch) this.track(waitOrAbort(this.#watch.close(), { group: this.#untilDeadline }).catch(ignore));
    super.stop(reason);
    for (const backend of this.#backends.values()) backend.closeIfDone();
  }

  protected override force(reason: LeaseholdError): void {
    this.#untilDeadline.rejectAll(reason);
    super.force(reason);
  }

  #startWatch(): ServiceWatch {
    this.#watch ??= new ServiceWatch(this.#state, this.#name, this.#wanted, this);
    return this.#watch;
  }

  async #acquire(request: ForwardedAcquire): Promise<BaseHandle<T>> {
    const { clock } = this.context;
    const timeoutMs = request.timeoutMs ?? this.#state.store.acquireTimeoutMs;
    const endAt = clock.now() + timeoutMs;
    const tried = new Set<Backend<T>>();
    const failures: unknown[] = [];
    this.#startWatch();
    try {
      while (!request.aborted) {
        const now = clock.now();
        const backend = this.#choose(tried, now);
        if (failures.length > 0 && (backend === undefined || now >= endAt)) {
          // One instance's wrong password must not make a pool above stop trying the rest.
          throw failures.findLast((failure) => !isPermanent(failure)) ?? failures.at(-1);
        }
        request.timeoutMs = Math.max(endAt - now, 0);
        if (backend === undefined) {
          await this.#waiters.add(request, now, timeoutMs);
          continue;
        }
        tried.add(backend);
        const isLast = [...this.#backends.values()].every((other) => tried.has(other));
        const shareMs = isLast ? request.timeoutMs : Math.min(Math.ceil(request.timeoutMs / 2), this.#openTimeoutMs);
        try {
          return await this.#acquireFrom(backend, request, shareMs);
        } catch (error) {
          if (!backend.gone) failures.push(error);
        }
      }
      throw request.reason;
    } finally {
      this.endForward(request);
    }
  }

  async #acquireFrom(backend: Backend<T>, request: ForwardedAcquire, timeoutMs: number): Promise<BaseHandle<T>> {
    const attempt = new AcquireContext(request.requester, timeoutMs, request.background);
    const level = backend.health.failing ? 'debug' : 'warn';
    backend.lastChosen = ++this.#choices;
    listen(request, attempt);
    try {
      return await backend.acquire(attempt);
    } catch (error) {
      if (attempt.cleanup !== undefined) request.cleanup = Promise.all([request.cleanup, attempt.cleanup]);
      if (attempt.aborted) throw error;
      const { instance } = backend;
      const err = rootCause(error);
      const message = `got no value from ${JSON.stringify(this.#name)} at ${instance.endpoint}: ${describe(err)}`;
      this.context.log(level, 'instance-failed', message, { instance: instance.id, err });
      this.#state.report('openFailed', { instance, error });
      throw error;
    } finally {
      unlisten(request, attempt);
    }
  }

  /** Those that failed lately come last. */
  #choose(tried: ReadonlySet<Backend<T>>, now: number): Backend<T> | undefined {
    const avoided = (backend: Backend<T>): number => Number(backend.health.isAvoided(now));
    let best: Backend<T> | undefined;
    for (const backend of this.#backends.values()) {
      if (tried.has(backend)) continue;
      if (
        best === undefined ||
        (avoided(backend) - avoided(best) || backend.load - best.load || backend.lastChosen - best.lastChosen) < 0
      ) {
        best = backend;
      }
    }
    return best;
  }
}
