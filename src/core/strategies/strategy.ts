import type { BaseHandle } from '../handles/base-handle.js';
import { useHandle } from '../handles/use.js';
import { DONE } from '../support/async.js';
import { INSPECT, type InspectArguments, summary } from '../support/inspect.js';
import type { Clock } from '../time/clock.js';
import type { AcquireOptions, CloseOptions, Resource } from '../types.js';
import { Component } from './component.js';

/** A resource as the strategy around it sees it, after `adopt`: its handles keep `BaseHandle`'s promises. */
export interface InnerResource<T> extends Resource<T> {
  /** What it wraps in turn. */
  readonly sources: readonly InnerResource<unknown>[];
  /** Offered by a pool, and used by `leased`. Without it, a wrapper forwards each acquire, at twice the cost. */
  readonly wrappingQueue?: WrappingQueue<T> | undefined;
  /** Offered by `lazy`, `eager` and a pool: a handle in this very turn, if a value is ready to be lent. */
  tryLend?(): BaseHandle<T> | undefined;
  acquire(options?: AcquireOptions): Promise<BaseHandle<T>>;
  ready(options?: AcquireOptions): Promise<void>;
}

/** A strategy that puts its own handle around each one that it gets. */
export interface HandleWrapper<T> {
  /** `now` is the time of the loan and `askedAt` that of the call, by the queue's clock. Must not throw. */
  wrap(inner: BaseHandle<T>, now: number, askedAt: number): BaseHandle<T>;
}

/** A queue in which a wrapper's callers wait directly, and are given the wrapper's handles. */
export interface WrappingQueue<T> {
  readonly clock: Clock;
  /** `options` have passed `rejectionForOptions`. */
  acquireWrapped(wrapper: HandleWrapper<T>, options: AcquireOptions | undefined): Promise<BaseHandle<T>>;
  rejectWaitersOf(wrapper: HandleWrapper<T>, reason: unknown): void;
}

/** A component that is itself a `Resource`. */
export abstract class Strategy<T, H extends BaseHandle<T> = BaseHandle<T>>
  extends Component
  implements InnerResource<T>
{
  declare readonly sources: readonly InnerResource<unknown>[];

  abstract acquire(options?: AcquireOptions): Promise<H>;

  use<R>(work: (value: T, handle: H) => R | PromiseLike<R>, options?: AcquireOptions): Promise<R> {
    return useHandle(this.acquire(options), work);
  }
}

const NO_SOURCES: readonly InnerResource<unknown>[] = [];

/** A resource that holds nothing between acquires, so that closing it does nothing and many may share it. */
export abstract class StatelessResource<T> implements InnerResource<T> {
  abstract acquire(options?: AcquireOptions): Promise<BaseHandle<T>>;

  get sources(): readonly InnerResource<unknown>[] {
    return NO_SOURCES;
  }

  use<R>(work: (value: T, handle: BaseHandle<T>) => R | PromiseLike<R>, options?: AcquireOptions): Promise<R> {
    return useHandle(this.acquire(options), work);
  }

  ready(_options?: AcquireOptions): Promise<void> {
    return DONE;
  }

  close(_options?: CloseOptions): Promise<void> {
    return DONE;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  [INSPECT](...args: InspectArguments): string {
    return summary('resource', this.sources.length > 0 ? { sources: this.sources } : {}, args);
  }
}
