import type { Context } from '../core/context.js';
import type { BaseHandle } from '../core/handles/base-handle.js';
import { useHandle } from '../core/handles/use.js';
import type { InnerResource } from '../core/strategies/strategy.js';
import { Wrapper, WrapperHandle } from '../core/strategies/wrapper.js';
import type { AcquireOptions } from '../core/types.js';

/**
 * What happens to a handle that is still held when its scope ends. One from `scope.acquire` is released. One that other
 * code holds is revoked, since that code may still use the value. One under `use` ends with its work, and is waited for.
 */
export type OnScopeEnd = 'release' | 'revoke' | 'wait';

/** What a scoped resource needs of its scope. */
export interface HandleOwner {
  readonly context: Context;
  /** In the order of acquiring, over all the scope's resources. */
  readonly handles: Set<ScopedHandle<unknown>>;
  rejectionFor(options: AcquireOptions | undefined): Promise<never> | undefined;
}

export class ScopedHandle<T> extends WrapperHandle<T> {
  readonly onScopeEnd: OnScopeEnd;
  private readonly scope: HandleOwner;

  constructor(resource: ScopedResource<T>, inner: BaseHandle<T>, onScopeEnd: OnScopeEnd) {
    super(resource, inner);
    this.scope = resource.scope;
    this.onScopeEnd = onScopeEnd;
    this.scope.handles.add(this);
  }

  protected override returnToSource(reusable: boolean, cause: unknown): Promise<void> {
    this.scope.handles.delete(this);
    return super.returnToSource(reusable, cause);
  }
}

/** Lends from a resource on behalf of one scope. Closing it leaves that resource open. */
export class ScopedResource<T> extends Wrapper<T, ScopedHandle<T>> {
  readonly scope: HandleOwner;
  readonly #source: InnerResource<T>;

  constructor(scope: HandleOwner, source: InnerResource<T>) {
    super(scope.context);
    this.scope = scope;
    this.#source = source;
  }

  acquire(options?: AcquireOptions): Promise<ScopedHandle<T>> {
    return this.lend(options, 'revoke');
  }

  override use<R>(
    work: (value: T, handle: ScopedHandle<T>) => R | PromiseLike<R>,
    options?: AcquireOptions,
  ): Promise<R> {
    return useHandle(this.lend(options, 'wait'), work);
  }

  override ready(options?: AcquireOptions): Promise<void> {
    return this.#source.ready(options);
  }

  lend(options: AcquireOptions | undefined, onScopeEnd: OnScopeEnd): Promise<ScopedHandle<T>> {
    const rejection = this.scope.rejectionFor(options) ?? this.rejectionFor(options);
    return rejection ?? this.forward(this.#source, options, (inner) => new ScopedHandle(this, inner, onScopeEnd));
  }
}
