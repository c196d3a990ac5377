import { LeaseholdError, OpenError } from '../../core/errors.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import { adopt } from '../../core/recipes/adopt.js';
import type { InnerResource } from '../../core/strategies/strategy.js';
import { type Wrapper, WrapperHandle } from '../../core/strategies/wrapper.js';
import { DONE } from '../../core/support/async.js';
import { EndpointHealth } from '../../core/time/endpoint-health.js';
import type { Source } from '../../core/types.js';
import type { AcquireContext } from '../../core/waiting/acquire-context.js';
import type { Instance } from './types.js';

export type SourceFactory<T> = (endpoint: string, instance: Instance) => Source<T>;

class BackendHandle<T> extends WrapperHandle<T> {
  private readonly backend: Backend<T>;

  constructor(backend: Backend<T>, inner: BaseHandle<T>) {
    super(backend.owner, inner);
    this.backend = backend;
    backend.handles.add(this);
  }

  protected override returnToSource(reusable: boolean, cause: unknown): Promise<void> {
    const returning = super.returnToSource(reusable, cause);
    this.backend.handles.delete(this);
    this.backend.closeIfDone();
    return returning;
  }
}

/** One instance, with the resource that was made for it and the values that are out. */
export class Backend<T> {
  instance: Instance;
  readonly owner: Wrapper<T>;
  readonly handles = new Set<BaseHandle<T>>();
  /** Breaks ties, round robin. It starts at random, so that clients do not all begin with the same instance. */
  lastChosen = -Math.random();
  readonly health: EndpointHealth;
  gone = false;
  readonly #make: SourceFactory<T>;
  readonly #requests = new Set<AcquireContext>();
  #source: InnerResource<T> | undefined;

  constructor(owner: Wrapper<T>, instance: Instance, make: SourceFactory<T>) {
    this.owner = owner;
    this.instance = instance;
    this.#make = make;
    this.health = new EndpointHealth(owner.context.clock);
  }

  get load(): number {
    return this.handles.size + this.#requests.size;
  }

  async acquire(request: AcquireContext): Promise<BaseHandle<T>> {
    const startedAt = this.owner.context.clock.now();
    this.#requests.add(request);
    this.health.attempts++;
    try {
      this.#source ??= this.#makeSource();
      const handle = new BackendHandle(this, await this.#source.acquire(request));
      handle.attach();
      if (request.aborted) {
        request.cleanup = handle.release();
        throw request.reason;
      }
      this.health.succeeded();
      return handle;
    } catch (error) {
      this.health.failed(startedAt, request.aborted);
      throw error;
    } finally {
      this.#requests.delete(request);
      this.health.attempts--;
      this.closeIfDone();
    }
  }

  /** The instance has gone. Those who hold its values keep them, but a pool above lends none of them again. */
  retire(): void {
    this.gone = true;
    const reason = new LeaseholdError('BROKEN', `The instance at ${this.instance.endpoint} has gone.`);
    for (const request of [...this.#requests]) request.abort(reason);
    for (const handle of [...this.handles]) handle.retire();
    this.closeIfDone();
  }

  closeIfDone(): void {
    const source = this.#source;
    if (source === undefined || this.load > 0 || !(this.gone || this.owner.closed)) return;
    this.#source = undefined;
    this.owner.track(DONE.then(() => source.close()));
  }

  #makeSource(): InnerResource<T> {
    const { context } = this.owner;
    let source: Source<T>;
    try {
      source = this.#make(this.instance.endpoint, this.instance);
    } catch (error) {
      throw new OpenError(context.label, error, true);
    }
    return adopt(source, context);
  }
}
