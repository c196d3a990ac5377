import { LeaseholdError } from '../core/errors.js';
import { adopt } from '../core/recipes/adopt.js';
import { DONE } from '../core/support/async.js';
import type { AcquireOptions, CloseOptions, Handle, Resource, Source } from '../core/types.js';
import { type AbortListener, LazyAbortController, listen, unlisten } from '../core/waiting/abort.js';
import { Lifetime } from './lifetime.js';
import type { Run } from './run.js';
import { type HandleOwner, type ScopedHandle, ScopedResource } from './scoped-resource.js';
import { type Key, keyRule, type Provided, type Scope, type TypedKey } from './token.js';
import type { Wiring } from './wiring.js';

/** Options of `scope`. */
export interface ScopeOptions {
  /** Ends every wait of the scope, present and future, as when a client disconnects. Held values stay held. */
  signal?: AbortSignal | undefined;
}

/** The instances and handles of one request or job. */
export class RequestScope extends Lifetime implements Scope, HandleOwner, AbortListener {
  readonly handles = new Set<ScopedHandle<unknown>>();
  readonly #wiring: Wiring;
  readonly #run: Run;
  readonly #callerSignal: AbortSignal | undefined;
  readonly #resources: ScopedResource<unknown>[] = [];
  /** Those of `#resources` that `acquire` uses, one for each source. */
  readonly #bySource = new Map<Source<unknown>, ScopedResource<unknown>>();
  readonly #controller = new LazyAbortController();
  #endingHandles: Promise<void> | undefined;
  #aborted: { reason: unknown } | undefined;

  constructor(wiring: Wiring, run: Run, signal: AbortSignal | undefined) {
    super(run.context);
    this.#wiring = wiring;
    this.#run = run;
    this.#callerSignal = signal;
    // Sources close in reverse order, so the handles end last: an instance may need its handle while it closes.
    this.sources.push({ ready: () => DONE, close: (options) => this.#closeHandles(options) });
    run.scopes.add(this);
    if (signal?.aborted) this.abort(signal.reason);
    else listen(signal, this);
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  get<K extends Key>(key: K): Provided<K> {
    if (this.closed && !this.#run.scopes.has(this)) throw this.closedError();
    return this.#wiring.get(key, this) as Provided<K>;
  }

  async acquire<T>(resource: TypedKey<Source<T>> | Source<T>, options?: AcquireOptions): Promise<Handle<T>> {
    const source = this.#sourceOf(resource);
    const scoped = (this.#bySource.get(source) as ScopedResource<T> | undefined) ?? this.#addResource(source);
    this.#bySource.set(source, scoped);
    return scoped.lend(options, 'release');
  }

  resource<T>(resource: TypedKey<Source<T>> | Source<T>): Resource<T> {
    return this.#addResource(this.#sourceOf(resource));
  }

  abort(reason: unknown): void {
    this.#aborted ??= { reason };
    for (const scoped of this.#resources) scoped.rejectWaiters(reason);
    this.#controller.abort(reason);
  }

  override rejectionFor(options: AcquireOptions | undefined): Promise<never> | undefined {
    return super.rejectionFor(options) ?? (this.#aborted && Promise.reject(this.#aborted.reason));
  }

  override closedError(): LeaseholdError {
    return new LeaseholdError('CLOSED', `This scope of ${this.context.label} has ended.`);
  }

  /** Revokes every handle. Releasing would be unsafe, since the request is still running and may use the values. */
  force(reason: LeaseholdError): void {
    this.abandonFactories();
    const handles = [...this.handles].reverse();
    for (const handle of handles) handle.revoke(reason);
    if (handles.length > 0) this.reportForced(handles.length);
  }

  protected stop(reason: LeaseholdError): void {
    unlisten(this.#callerSignal, this);
    this.abort(reason);
  }

  #sourceOf<T>(resource: TypedKey<Source<T>> | Source<T>): Source<T> {
    return (keyRule.test(resource) ? this.get(resource as Key) : resource) as Source<T>;
  }

  #addResource<T>(source: Source<T>): ScopedResource<T> {
    const scoped = new ScopedResource(this, adopt(source, this.context));
    this.#resources.push(scoped);
    return scoped;
  }

  /** Called again whenever the deadline is brought forward. */
  #closeHandles(options: CloseOptions | undefined): Promise<void> {
    if (this.#endingHandles !== undefined && options?.timeoutMs === 0) this.force(this.closedError());
    this.#endingHandles ??= this.#endHandles();
    return this.#endingHandles;
  }

  async #endHandles(): Promise<void> {
    for (const handle of [...this.handles].reverse()) {
      if (handle.onScopeEnd === 'revoke' && !handle.ended) handle.revoke(this.closedError());
      if (handle.onScopeEnd !== 'wait') await handle.release();
    }
    // The scope's own deadline ends this wait, through `force`.
    await Promise.all(this.#resources.map((scoped) => scoped.close({ timeoutMs: Infinity })));
    this.#run.scopes.delete(this);
    this.#run.checkDrained();
  }
}
