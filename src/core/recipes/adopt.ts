import { type Context, DEFAULT_ACQUIRE_TIMEOUT_MS } from '../context.js';
import { LeaseholdError } from '../errors.js';
import { BaseHandle, EndedHandle } from '../handles/base-handle.js';
import { HiddenLock, type Lock } from '../handles/late-work.js';
import { Component, type Dependency } from '../strategies/component.js';
import { PROXY_TARGET, proxyTarget } from '../strategies/layers.js';
import { type InnerResource, StatelessResource, Strategy } from '../strategies/strategy.js';
import { DONE, guarded, ignore } from '../support/async.js';
import { checkArgument, shaped } from '../support/options.js';
import { describe } from '../support/redact.js';
import type { AcquireOptions, CloseOptions, Handle, Source } from '../types.js';
import { type AbortListener, listen, unlisten } from '../waiting/abort.js';
import { AcquireContext, callerBounds, rejectionForOptions } from '../waiting/acquire-context.js';
import { WaitGroup, waitOrAbort } from '../waiting/wait-or-abort.js';
import { type OpenContext, Opener } from './opener.js';
import { recipeHandleOf, registerSignal } from './passthrough.js';
import { resource } from './recipe.js';

/** A handle from a user's own strategy, held to the promises of ours. */
class ForeignHandle<T> extends BaseHandle<T> implements AbortListener {
  readonly #handle: Handle<T>;
  readonly #context: Context;
  readonly #signal: AbortSignal | undefined;
  #lock: Lock | undefined;

  constructor(handle: Handle<T>, context: Context) {
    const { value, signal } = handle;
    super(recipeHandleOf(value));
    this.#handle = handle;
    this.#context = context;
    this.#signal = signal;
    if (signal?.aborted) this.abort(signal.reason);
    else listen(signal, this);
  }

  abort(cause: unknown): void {
    if (cause instanceof LeaseholdError) this.revoke(cause);
    else this.revoke(new LeaseholdError('BROKEN', `A value was taken away: ${describe(cause)}`, { cause }));
  }

  override locks(): Lock[] {
    this.#lock ??= new HiddenLock();
    return [this.#lock];
  }

  protected override read(): T {
    return this.#handle.value;
  }

  protected returnValue(reusable: boolean, cause: unknown): Promise<void> {
    unlisten(this.#signal, this);
    const result = this.#context.run('release', () =>
      reusable ? this.#handle.release() : this.#handle.discard(cause),
    );
    return result instanceof Promise ? result.then(ignore) : DONE;
  }
}

class ForeignResource<T> extends Opener<T, Handle<T>> {
  readonly #source: Source<T> & { ready?(options?: AcquireOptions): unknown };
  readonly #owner: Context;
  readonly #readiness = new WaitGroup();
  #closing: Promise<void> | undefined;

  constructor(source: Source<T>, owner: Context) {
    super(undefined);
    this.#source = source;
    this.#owner = owner;
  }

  override ready(options?: AcquireOptions): Promise<void> {
    if (this.#source.ready === undefined) return DONE;
    const refusal = rejectionForOptions(this.#owner.label, options);
    if (refusal !== undefined) return refusal;
    const ready = async (): Promise<void> => void (await this.#source.ready?.(options));
    const bounds = callerBounds(this.#owner, 'ready', options, DEFAULT_ACQUIRE_TIMEOUT_MS);
    return waitOrAbort(ready(), { ...bounds, group: this.#readiness });
  }

  override close(options?: CloseOptions): Promise<void> {
    const context = this.#owner;
    this.#readiness.rejectAll(new LeaseholdError('CLOSED', `${context.label} is closed.`));
    const timeoutMs = (options?.timeoutMs ?? context.closeTimeoutMs) + context.hookTimeoutMs;
    this.#closing ??= Promise.resolve(context.run('close', () => this.#source.close(options), timeoutMs)).then(ignore);
    return this.#closing;
  }

  protected async make({ signal }: OpenContext, timeoutMs: number | undefined, context: Context): Promise<Handle<T>> {
    const request = new AcquireContext(context, timeoutMs, false);
    registerSignal(signal, request);
    try {
      return await this.#source.acquire(timeoutMs === undefined ? { signal } : { signal, timeoutMs });
    } catch (error) {
      await request.cleanup;
      throw error;
    }
  }

  protected wrap(handle: Handle<T>, context: Context): BaseHandle<T> {
    if (handle instanceof BaseHandle) return handle;
    try {
      return new ForeignHandle(handle, context);
    } catch (cause) {
      guarded(() => handle.discard(cause), ignore);
      return new EndedHandle(
        new LeaseholdError('BROKEN', `${context.label} got an unusable handle: ${describe(cause)}`, { cause }),
      );
    }
  }

  protected explain(error: unknown): unknown {
    return error;
  }
}

export const sourceRule = shaped('a Resource', 'acquire', 'close');

/**
 * What a user's function gave, as a resource, unless it is plain data. A cache and a proxy have the methods of a
 * resource, but are values: they are lent as they are, and closed like one.
 */
export function sourceOf(made: unknown): Source<unknown> | undefined {
  const source = made as Source<unknown> | null | undefined;
  try {
    if (typeof source?.acquire !== 'function' || typeof source.close !== 'function') return undefined;
    if (source instanceof Strategy || source instanceof StatelessResource) return source;
    if (!(source instanceof Component || PROXY_TARGET in source)) return source;
  } catch {
    return undefined;
  }
  const itself = resource({ open: () => made });
  return {
    acquire: (options) => itself.acquire(options),
    close: (options) => (proxyTarget(made) as Dependency).close(options),
  };
}

/**
 * Checks a strategy's argument, and makes a user's own strategy as safe to build on as ours.
 * A failing `close` of it is reported through `owner`.
 */
export function adopt<T>(source: Source<T>, owner: Context): InnerResource<T> {
  if (source instanceof Strategy || source instanceof StatelessResource) return source;
  checkArgument(owner.label, 'the resource', source, sourceRule);
  return new ForeignResource(source, owner);
}
