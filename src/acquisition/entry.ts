import { type LeaseholdError, rootCause } from '../core/errors.js';
import type { BaseHandle } from '../core/handles/base-handle.js';
import type { SharedHandle } from '../core/strategies/shared-handle.js';
import type { SharedSettings } from '../core/strategies/shared-options.js';
import { SharedStatus } from '../core/strategies/shared-status.js';
import { SharedValue } from '../core/strategies/shared-value.js';
import type { InnerResource } from '../core/strategies/strategy.js';
import type { AcquireOptions } from '../core/types.js';
import type { Waiter } from '../core/waiting/wait-queue.js';
import type { Monitor } from './monitor.js';
import type { SharedCloseReason } from './types.js';

export type EntryRetireReason = SharedCloseReason | 'open-failed';

/** What an entry needs of its `lazy` or `eager`. */
export interface EntryOwner<T> {
  readonly settings: SharedSettings;
  readonly monitor: Monitor<T>;
  /** Why the last open failed, if callers are made to wait for a retry. */
  readonly lastFailure: unknown;
  /** Whether the waiters go on waiting after this failure to open. */
  retriesAfter(error: unknown): boolean;
  redirect(options: AcquireOptions): Promise<BaseHandle<T>>;
  onOpened(): void;
  onIdle(): void;
  onRetired(reason: EntryRetireReason, cause: unknown): void;
  onClosed(entry: Entry<T>): void;
}

/** One value of a `lazy` or `eager`. It tells the owner of each change, and then the monitor. */
export class Entry<T> extends SharedValue<T, 'idle'> {
  readonly #owner: EntryOwner<T>;
  #openStartedAt = 0;
  #opened = false;
  #retireCause: unknown;
  #lastReturned: SharedHandle<T> | undefined;

  constructor(owner: EntryOwner<T>) {
    super(new SharedStatus(owner.settings));
    this.#owner = owner;
  }

  override open(source: InnerResource<T>): void {
    this.#openStartedAt = this.#now();
    super.open(source);
  }

  override returnValue(handle: SharedHandle<T>, reusable: boolean, cause: unknown): Promise<void> {
    this.#lastReturned = handle;
    const returning = super.returnValue(handle, reusable, cause);
    this.#reportReleased(handle);
    return returning;
  }

  protected redirect(options: AcquireOptions): Promise<BaseHandle<T>> {
    return this.#owner.redirect(options);
  }

  protected onOpened(value: T): void {
    this.#opened = true;
    this.#owner.onOpened();
    this.#owner.monitor.report('opened', { value, openMs: this.#now() - this.#openStartedAt });
  }

  protected onIdle(): void {
    this.#owner.onIdle();
  }

  protected onRetired(reason: EntryRetireReason, cause: unknown): void {
    this.#retireCause = cause;
    this.#owner.onRetired(reason, cause);
    if (reason === 'open-failed') this.#owner.monitor.report('openFailed', { error: rootCause(cause) });
  }

  protected onClosed(): void {
    this.#owner.onClosed(this);
    if (!this.#opened) return;
    // A synchronous close ends inside `returnValue`, and `released` must still come before `closed`.
    if (this.#lastReturned !== undefined) this.#reportReleased(this.#lastReturned);
    const reason = this.retiredFor as SharedCloseReason;
    this.#owner.monitor.report('closed', { value: this.value as T, reason, cause: this.#retireCause });
  }

  protected override retriesAfter(error: unknown): boolean {
    return this.#owner.retriesAfter(error);
  }

  protected override lastFailure(): unknown {
    return this.#owner.lastFailure;
  }

  protected override timedOut(waiter: Waiter<BaseHandle<T>, boolean>): LeaseholdError {
    const error = super.timedOut(waiter);
    // Counted back from the deadline, because `since` restarts when a waiter is redirected.
    this.#owner.monitor.report('timedOut', { waitMs: waiter.timeoutMs + this.#now() - waiter.at });
    return error;
  }

  #reportReleased(handle: SharedHandle<T>): void {
    const { lentAt } = handle;
    if (lentAt === undefined) return;
    handle.lentAt = undefined;
    this.#owner.monitor.report('released', { value: this.value as T, heldMs: this.#now() - lentAt });
  }

  #now(): number {
    return this.settings.context.clock.now();
  }
}
