import { EndedHandle } from '../../core/handles/base-handle.js';
import { finishUseLater, releaseAndThrow, type UsableHandle } from '../../core/handles/use.js';
import type { SharedValue } from '../../core/strategies/shared-value.js';
import { after, DONE, isThenable } from '../../core/support/async.js';
import type { Handle } from '../../core/types.js';

/** Stands for the handle of a pinned value. A real one is a third of the cost of a hit, so it is made on first need. */
class Visit<T> implements UsableHandle<T> {
  /** Until the pin is given back or traded. */
  private pinned: SharedValue<T, string> | undefined;
  private made: Handle<T> | undefined = undefined;

  constructor(pinned: SharedValue<T, string>) {
    this.pinned = pinned;
  }

  get value(): T {
    return this.real().value;
  }

  get signal(): AbortSignal {
    return this.real().signal;
  }

  release(): Promise<void> {
    const { pinned } = this;
    if (pinned === undefined || pinned.retiredFor !== undefined) return this.real().release();
    this.pinned = undefined;
    pinned.unpin();
    return DONE;
  }

  discard(cause?: unknown): Promise<void> {
    return this.real().discard(cause);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.release();
  }

  /** A value with a lease is never pinned. */
  lostLease(): undefined {}

  private real(): Handle<T> {
    this.made ??= this.pinned?.pinToHandle() ?? new EndedHandle();
    this.pinned = undefined;
    return this.made;
  }
}

/** `borrow` for a value that is pinned instead of lent. */
export function visit<T, R>(
  pinned: SharedValue<T, string>,
  value: T,
  work: (value: T, handle: Handle<T>) => R | PromiseLike<R>,
): Promise<R> {
  const handle = new Visit(pinned);
  try {
    const started = work(value, handle);
    if (isThenable(started)) return finishUseLater(handle, started);
    const released = handle.release();
    return released === DONE ? Promise.resolve(started) : after(released, started);
  } catch (error) {
    return releaseAndThrow(handle, error);
  }
}
