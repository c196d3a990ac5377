import type { Context } from '../core/context.js';
import type { BaseHandle } from '../core/handles/base-handle.js';
import type { Lock } from '../core/handles/late-work.js';
import type { InnerResource } from '../core/strategies/strategy.js';
import { type ForwardedAcquire, Wrapper, WrapperHandle } from '../core/strategies/wrapper.js';
import { DONE } from '../core/support/async.js';
import type { AcquireOptions } from '../core/types.js';

/** A value that lives only while a handle on its base is held. Losing either takes it away. */
export abstract class ChainHandle<T> extends WrapperHandle<T> {
  protected readonly base: BaseHandle<unknown>;

  constructor(owner: Wrapper<T>, base: BaseHandle<unknown>, inner: BaseHandle<unknown>) {
    super(owner, inner);
    this.base = base;
  }

  /** Whether the base is discarded too, when the value is. */
  protected abstract spoilsBase(): boolean;

  override attach(): void {
    this.listenTo(this.base);
    super.attach();
  }

  override checkExpiry(): void {
    this.base.checkExpiry();
    super.checkExpiry();
  }

  override locks(): Lock[] {
    return [...this.base.locks(), ...super.locks()];
  }

  override keepAlive(until: Promise<void>): void {
    this.base.keepAlive(until);
    super.keepAlive(until);
  }

  protected override read(): T {
    // Using the value is a use of its base: a lease there is renewed, or found to have lapsed.
    void this.base.value;
    return super.read();
  }

  protected override returnToSource(reusable: boolean, cause: unknown): Promise<void> {
    const closing = super.returnToSource(reusable, cause);
    // The base goes last, or a budget that it guards would be overdrawn while the value closes.
    return closing === DONE ? this.endBase(reusable, cause) : closing.then(() => this.endBase(reusable, cause));
  }

  private endBase(reusable: boolean, cause: unknown): Promise<void> {
    return !reusable && this.spoilsBase() ? this.base.discard(cause) : this.base.release();
  }
}

/** Acquires a base, then a value that depends on it, under one deadline. The mechanism of `gated` and of `partial`. */
export abstract class Chain<T, Base> extends Wrapper<T> {
  readonly #base: InnerResource<Base>;

  constructor(context: Context, base: InnerResource<Base>, sources: readonly InnerResource<unknown>[]) {
    super(context, sources);
    this.#base = base;
  }

  protected abstract extend(base: BaseHandle<Base>, request: ForwardedAcquire): Promise<ChainHandle<T>>;

  acquire(options?: AcquireOptions): Promise<BaseHandle<T>> {
    return this.rejectionFor(options) ?? this.#acquire(this.beginForward(options));
  }

  async #acquire(request: ForwardedAcquire): Promise<BaseHandle<T>> {
    const { clock } = this.context;
    const { timeoutMs } = request;
    const startedAt = clock.now();
    let base: BaseHandle<Base> | undefined;
    let handle: ChainHandle<T> | undefined;
    try {
      base = await this.#base.acquire(request);
      const watcher = { usesValue: true, revoke: (reason: unknown) => request.abort(reason), retire: () => {} };
      base.listener = watcher;
      if (base.revokedBy !== undefined) throw base.revokedBy;
      // In the background the timeout is the open's own. Cut short, it would abandon healthy opens, uncounted.
      const spentMs = request.background ? 0 : Math.round(clock.now() - startedAt);
      request.timeoutMs = timeoutMs === undefined ? undefined : Math.max(timeoutMs - spentMs, 0);
      handle = await this.extend(base, request);
      handle.attach();
      if (request.aborted) throw request.reason;
      return handle;
    } catch (error) {
      const held = base;
      if (handle !== undefined) request.cleanup = handle.release();
      else if (held !== undefined) request.cleanup = request.cleanup?.then(() => held.release()) ?? held.release();
      throw error;
    } finally {
      this.endForward(request);
    }
  }
}
