import { type LeaseholdError, rootCause, timeoutError } from '../errors.js';
import { type BaseHandle, EndedHandle, type HookResult, type RevocationListener } from '../handles/base-handle.js';
import { DONE } from '../support/async.js';
import { detached } from '../support/detached.js';
import { List } from '../support/list.js';
import { describe } from '../support/redact.js';
import type { AcquireOptions } from '../types.js';
import { AcquireContext } from '../waiting/acquire-context.js';
import { type Waiter, WaitQueue } from '../waiting/wait-queue.js';
import { SharedHandle, type SharedOwner } from './shared-handle.js';
import type { SharedSettings } from './shared-options.js';
import type { InnerResource } from './strategy.js';

/** Why a shared value stops taking callers, apart from its strategy's own reasons. */
export type RetireReason =
  'open-failed' | 'broken' | 'check-failed' | 'reset-failed' | 'discarded' | 'retired' | 'shutdown';

/**
 * One opening of a resource, shared by any number of holders.
 *
 *     new → opening → open ⇄ validating → closing → closed
 *
 * Callers wait while it is new, opening or validating (being checked or reset). At any point it may be
 * retired: its strategy then sends it no more callers, and it closes after the last that it has.
 * A strategy subclasses it to hear of each change; those methods must not throw.
 */
export abstract class SharedValue<T, OwnReason extends string = never> implements RevocationListener, SharedOwner<T> {
  readonly settings: SharedSettings;
  state: 'new' | 'opening' | 'open' | 'validating' | 'closing' | 'closed' = 'new';
  /** Why it was retired, once it is. */
  retiredFor: RetireReason | OwnReason | undefined = undefined;
  /** As it was when it opened. */
  value: T | undefined = undefined;
  /** A copy of `inner.passive`, so that a loan need not visit `inner` at all. */
  passive = false;
  protected inner: BaseHandle<T> | undefined = undefined;
  /** Made only while there are any, since a cache has a million values and few holders. */
  private handles: List<SharedHandle<T>> | undefined = undefined;
  /** Holders that have no handle yet. See `pin`. */
  private pins = 0;
  private waiters: WaitQueue<BaseHandle<T>> | undefined = undefined;
  private request: AcquireContext | undefined = undefined;
  private unusable: { cause: unknown } | undefined = undefined;
  /** When it was last seen to work. Kept only if the recipe has a `check`. */
  private verifiedAt: number | undefined = undefined;

  constructor(settings: SharedSettings) {
    this.settings = settings;
  }

  /** Sends a waiter of this value, which turned out unusable, to whichever replaces it. */
  protected abstract redirect(options: AcquireOptions): Promise<BaseHandle<T>>;
  /** It has opened, and no one holds it yet. May call `fail` to refuse it. */
  protected abstract onOpened(value: T): void;
  /** It is not retired, and now has neither a holder nor a waiter. Its state is `open`. */
  protected abstract onIdle(): void;
  protected abstract onRetired(reason: RetireReason | OwnReason, cause: unknown): void;
  /** It is retired, no one uses it, and what is open of it begins to close. */
  protected onClosing(): void {}
  /** Nothing of it is open any more. Comes once, after `onRetired`. */
  protected abstract onClosed(): void;
  /** The last waiter gave up before it was served. An open that has begun goes on. */
  protected onNoWaiters(): void {}
  /** Whether the waiters should try the replacement after this failure to open, or learn of it. */
  protected retriesAfter(_error: unknown): boolean {
    return false;
  }
  /** The failure that explains why a caller waited in vain, if the strategy knows of one. */
  protected lastFailure(): unknown {
    return undefined;
  }

  get held(): boolean {
    return this.handles !== undefined || this.pins > 0;
  }

  get waiting(): number {
    return this.waiters?.size ?? 0;
  }

  /** Notices a loss whose timer has not run yet. */
  checkExpiry(): void {
    if (!this.passive) this.inner?.checkExpiry();
  }

  /** A handle, if one can be had without waiting. */
  tryLend(): SharedHandle<T> | undefined {
    if (this.state !== 'open') return undefined;
    if (this.verifiedAt === undefined || this.handles !== undefined) return this.lend();
    const { settings } = this;
    return settings.idleClock() - this.verifiedAt < settings.checkAfterIdleMs ? this.lend() : undefined;
  }

  /** Whether `pin` will do in place of `tryLend`: there is no hook to run, and no lease to renew. */
  get pinnable(): boolean {
    return this.passive && this.verifiedAt === undefined && this.state === 'open';
  }

  /** Holds the value without a handle, until `unpin` or `pinToHandle`. */
  pin(): T {
    this.pins++;
    return this.value as T;
  }

  /** Only until it is retired. After that there is more to do, for which the pin must become a handle. */
  unpin(): void {
    if (--this.pins === 0 && this.handles === undefined) this.onIdle();
  }

  /** Exchanges a pin for the handle that its holder would have by now. */
  pinToHandle(): BaseHandle<T> {
    // With none left, the value was taken away meanwhile.
    if (this.pins === 0) return new EndedHandle(this.unusable?.cause as LeaseholdError);
    this.pins--;
    const handle = this.lend();
    handle.retired = this.retiredFor !== undefined;
    return handle;
  }

  /** For when `tryLend` gave nothing. `options` have passed `rejectionForOptions`. */
  wait(options: AcquireOptions | undefined): Promise<BaseHandle<T>> {
    this.waiters ??= new WaitQueue(this.settings.context, this.settings.acquireTimeoutMs, {
      timedOut: (waiter) => this.timedOut(waiter),
      gaveUp: () => this.waiting === 0 && this.onNoWaiters(),
    });
    const waiting = this.waiters.add(options);
    if (this.state === 'open') {
      this.state = 'validating';
      void detached(() => this.validate(this.inner?.check(), 'check-failed'));
    }
    return waiting;
  }

  open(source: InnerResource<T>): void {
    if (this.state !== 'new') return;
    this.state = 'opening';
    const request = new AcquireContext(this.settings.context, this.settings.openTimeoutMs, true);
    this.request = request;
    void detached(() =>
      source.acquire(request).then(
        (inner) => this.opened(inner),
        (error: unknown) => this.notOpened(error, request.cleanup),
      ),
    );
  }

  /** Takes no more callers, and closes after the last of those it has. */
  retireFor(reason: RetireReason | OwnReason, cause?: unknown): void {
    if (this.retiredFor === undefined) {
      this.retiredFor = reason;
      this.onRetired(reason, cause);
      if (reason !== 'broken' && this.held) for (const holder of this.holders()) holder.retire();
    }
    void this.closeIfUnused();
  }

  /** Rejects the waiters, stops an open that is under way, and retires the value. */
  fail(reason: RetireReason | OwnReason, error: unknown): void {
    this.waiters?.rejectAll(error);
    this.retireFor(reason, error);
    this.request?.abort(error);
  }

  retire(): void {
    this.unusable ??= { cause: undefined };
    this.retireFor('retired');
  }

  /** Takes the value from all its holders, and closes it. Gives their number. */
  revoke(reason: LeaseholdError): number {
    const [holders, pins] = [this.holders(), this.pins];
    this.pins = 0;
    if (pins > 0) this.unusable = { cause: reason };
    // A check or reset that is under way is not waited for.
    if (this.state === 'validating') this.state = 'open';
    this.retireAsUnusable('broken', reason);
    for (const holder of holders) holder.revoke(reason);
    return holders.length + pins;
  }

  returnValue(handle: SharedHandle<T>, reusable: boolean, cause: unknown): Promise<void> {
    this.handles?.remove(handle.link);
    if (this.handles?.size === 0) this.handles = undefined;
    if (this.held) {
      if (!reusable) this.markUnusable(cause);
      else if (!this.passive) this.updateRef();
      return DONE;
    }
    if (!reusable || !this.passive || this.retiredFor !== undefined) return this.afterLastHolder(reusable, cause);
    if (this.verifiedAt !== undefined) this.verifiedAt = this.settings.idleClock();
    this.onIdle();
    return DONE;
  }

  /** If the value is shared below too, its replacement must not be the same value again. */
  markUnusable(cause: unknown, reason: RetireReason = 'discarded'): void {
    this.inner?.announceDiscard(cause);
    this.retireAsUnusable(reason, cause);
  }

  /** The last holder is done, and there may be something to do before the value is idle. */
  private afterLastHolder(reusable: boolean, cause: unknown): Promise<void> {
    this.state = 'validating';
    if (!reusable) this.markUnusable(cause);
    const result = this.retiredFor === undefined ? this.inner?.reset() : undefined;
    return result === undefined ? this.validated() : this.validate(result, 'reset-failed');
  }

  /** A reset that a holder, a pool, asks for. It never runs under another holder, and new callers wait for it. */
  resetForHolder(): HookResult | Promise<HookResult> {
    if ((this.handles?.size ?? 0) > 1) return undefined;
    this.state = 'validating';
    const result = this.inner?.reset();
    void (result === undefined ? this.validated() : this.validate(result, 'reset-failed'));
    return result;
  }

  /** The value keeps the process alive while any of its holders wants it to. */
  updateRef(): void {
    let link = this.handles?.first?.link;
    while (link !== undefined && !link.value.hasRef) link = link.next;
    this.inner?.setRef(link !== undefined || this.handles === undefined);
  }

  private lend(): SharedHandle<T> {
    const handle = new SharedHandle(this, this.inner as BaseHandle<T>);
    this.handles ??= new List();
    this.handles.push(handle.link);
    if (!this.passive) this.inner?.setRef(true);
    return handle;
  }

  private holders(): SharedHandle<T>[] {
    return this.handles?.toArray().reverse() ?? [];
  }

  private opened(inner: BaseHandle<T>): void {
    let value: T;
    try {
      value = inner.value;
    } catch (error) {
      this.notOpened(error, inner.discard(error));
      return;
    }
    this.request = undefined;
    this.inner = inner;
    this.value = value;
    this.passive = inner.passive;
    this.state = 'validating';
    inner.listener = this;
    if (inner.checkable) this.verifiedAt = 0;
    if (inner.retired) this.retire();
    this.onOpened(value);
    void this.validated();
  }

  private notOpened(error: unknown, cleanup: Promise<unknown> | undefined): void {
    this.request = undefined;
    this.state = 'closing';
    if (this.retriesAfter(error)) this.retireAsUnusable('open-failed', error);
    else this.fail('open-failed', error);
    this.onClosing();
    void this.finish(cleanup ?? DONE);
  }

  private async validate(result: HookResult | Promise<HookResult>, reason: RetireReason): Promise<void> {
    const failure = await result;
    if (failure !== undefined) this.markUnusable(failure.cause, reason);
    return this.validated();
  }

  private validated(): Promise<void> {
    if (this.state !== 'validating') return DONE;
    this.state = 'open';
    if (this.verifiedAt !== undefined) this.verifiedAt = this.settings.idleClock();
    const waiters = this.waiters;
    this.waiters = undefined;
    while (waiters !== undefined && waiters.size > 0) {
      const waiter = waiters.shift();
      const handle = this.lend();
      handle.retired = this.retiredFor !== undefined;
      waiter?.resolve(handle);
    }
    if (this.retiredFor !== undefined) return this.closeIfUnused();
    if (!this.held) this.onIdle();
    return DONE;
  }

  /** Retires the value, to be discarded, and sends the waiters to its replacement. */
  protected retireAsUnusable(reason: RetireReason | OwnReason, cause: unknown): void {
    const waiters = this.waiters;
    this.waiters = undefined;
    this.unusable ??= { cause };
    this.retireFor(reason, cause);
    while (waiters !== undefined && waiters.size > 0) {
      waiters.shift()?.redirect((options) => this.redirect(options));
    }
  }

  private closeIfUnused(): Promise<void> {
    const unused = this.state === 'open' ? !this.held : this.state === 'new' && this.waiting === 0;
    if (!unused) return DONE;
    this.state = 'closing';
    this.onClosing();
    const { inner, unusable } = this;
    return detached(() =>
      this.finish(inner === undefined ? DONE : unusable ? inner.discard(unusable.cause) : inner.release()),
    );
  }

  private finish(closing: Promise<unknown>): Promise<void> {
    if (closing !== DONE) return closing.then(() => this.finish(DONE));
    this.state = 'closed';
    this.inner = undefined;
    this.onClosed();
    return DONE;
  }

  protected timedOut(waiter: Waiter<BaseHandle<T>>): LeaseholdError {
    const cause = rootCause(this.lastFailure());
    const why = cause === undefined ? '' : ` The last open failed: ${describe(cause)}`;
    const message = `${this.settings.context.label} gave no value within ${waiter.timeoutMs} ms.${why}`;
    return timeoutError(message, cause);
  }
}
