import { EndedHandle } from '../../core/handles/base-handle.js';
import { finishUseLater, releaseAndThrow, type UsableHandle } from '../../core/handles/use.js';
import type { SharedValue } from '../../core/strategies/shared-value.js';
import { after, DONE, isThenable } from '../../core/support/async.js';
import { INSPECT } from '../../core/support/inspect.js';
import type { Handle } from '../../core/types.js';

/**
 * The handle that `use` gives on a hit. A `SharedHandle` is a third of the cost of a hit, so one is
 * made only when needed.
 */
class PinnedHandle<T> implements UsableHandle<T> {
  /** Set until the value is unpinned, or the pin is exchanged for a handle. */
  private pinned: SharedValue<T, string> | undefined;
  private handle: Handle<T> | undefined = undefined;

  constructor(pinned: SharedValue<T, string>) {
    this.pinned = pinned;
  }

  get value(): T {
    return this.toHandle().value;
  }

  get signal(): AbortSignal {
    return this.toHandle().signal;
  }

  release(): Promise<void> {
    const { pinned } = this;
    if (pinned === undefined || pinned.retiredFor !== undefined) return this.toHandle().release();
    this.pinned = undefined;
    pinned.unpin();
    return DONE;
  }

  discard(cause?: unknown): Promise<void> {
    return this.toHandle().discard(cause);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.release();
  }

  [INSPECT](): Handle<T> {
    return this.toHandle();
  }

  /** A value with a lease is never pinned. */
  lostLease(): undefined {}

  private toHandle(): Handle<T> {
    this.handle ??= this.pinned?.pinToHandle() ?? new EndedHandle();
    this.pinned = undefined;
    return this.handle;
  }
}

/** `useHandle` for a value that is pinned instead of lent. */
export function usePinned<T, R>(
  pinned: SharedValue<T, string>,
  value: T,
  work: (value: T, handle: Handle<T>) => R | PromiseLike<R>,
): Promise<R> {
  const handle = new PinnedHandle(pinned);
  try {
    const started = work(value, handle);
    if (isThenable(started)) return finishUseLater(handle, started);
    const released = handle.release();
    return released === DONE ? Promise.resolve(started) : after(released, started);
  } catch (error) {
    return releaseAndThrow(handle, error);
  }
}
