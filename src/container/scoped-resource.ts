import type { Context } from '../core/context.js';
import type { BaseHandle } from '../core/handles/base-handle.js';
import { useHandle } from '../core/handles/use.js';
import type { InnerResource } from '../core/strategies/strategy.js';
import { Wrapper, WrapperHandle } from '../core/strategies/wrapper.js';
import type { AcquireOptions } from '../core/types.js';

/**
 * What the end of its scope does to a handle. The scope's own is released. One that other code holds is
 * revoked, since that code may still use the value. One under `use` ends with its work, and is waited for.
 */
export type Fate = 'release' | 'revoke' | 'wait';

export interface Lender {
  readonly context: Context;
  /** In the order of acquiring, over all the scope's resources. */
  readonly loans: Set<Loan<unknown>>;
  rejectionFor(options: AcquireOptions | undefined): Promise<never> | undefined;
}

export class Loan<T> extends WrapperHandle<T> {
  readonly fate: Fate;
  private readonly scope: Lender;

  constructor(view: ScopedResource<T>, inner: BaseHandle<T>, fate: Fate) {
    super(view, inner);
    this.scope = view.scope;
    this.fate = fate;
    this.scope.loans.add(this);
  }

  protected override returnToSource(reusable: boolean, cause: unknown): Promise<void> {
    this.scope.loans.delete(this);
    return super.returnToSource(reusable, cause);
  }
}

/** One scope's view of a resource. Closing it leaves the resource open. */
export class ScopedResource<T> extends Wrapper<T, Loan<T>> {
  readonly scope: Lender;
  readonly #source: InnerResource<T>;

  constructor(scope: Lender, source: InnerResource<T>) {
    super(scope.context);
    this.scope = scope;
    this.#source = source;
  }

  acquire(options?: AcquireOptions): Promise<Loan<T>> {
    return this.lend(options, 'revoke');
  }

  override use<R>(work: (value: T, handle: Loan<T>) => R | PromiseLike<R>, options?: AcquireOptions): Promise<R> {
    return useHandle(this.lend(options, 'wait'), work);
  }

  override ready(options?: AcquireOptions): Promise<void> {
    return this.#source.ready(options);
  }

  lend(options: AcquireOptions | undefined, fate: Fate): Promise<Loan<T>> {
    const refusal = this.scope.rejectionFor(options) ?? this.rejectionFor(options);
    return refusal ?? this.forward(this.#source, options, (inner) => new Loan(this, inner, fate));
  }
}
