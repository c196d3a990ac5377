import { Context, DEFAULT_ACQUIRE_TIMEOUT_MS } from '../context.js';
import { timeoutError } from '../errors.js';
import type { BaseHandle } from '../handles/base-handle.js';
import { StatelessResource } from '../strategies/strategy.js';
import { DONE, ignore, isThenable } from '../support/async.js';
import type { AcquireOptions, CloseOptions } from '../types.js';
import { LazyAbortController } from '../waiting/abort.js';
import { cancellationOf, isBackground, rejectionForOptions } from '../waiting/acquire-context.js';
import { waitOrAbort } from '../waiting/wait-or-abort.js';
import { acquireContextOf } from './passthrough.js';

/** What a recipe's `open` is given. */
export interface OpenContext {
  /** Aborts when no one wants the value any more, or when opening took too long. */
  readonly signal: AbortSignal;
}

/** Gives an `open` the signal, but not the controller. */
class SignalView implements OpenContext {
  readonly #controller: LazyAbortController;

  constructor(controller: LazyAbortController) {
    this.#controller = controller;
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }
}

const standalone = new Context('resource');

/**
 * The edge of the library, where a user's code makes the value. That code may ignore its signal and
 * hang, so the caller's abort and deadline are enforced here, and a late arrival is closed here.
 */
export abstract class Opener<T, Made> extends StatelessResource<T> {
  /** Without its own, it uses that of the strategy that acquires from it. */
  protected readonly context: Context | undefined;

  constructor(context: Context | undefined) {
    super();
    this.context = context;
  }

  protected abstract make(
    opening: OpenContext,
    timeoutMs: number | undefined,
    context: Context,
  ): Made | PromiseLike<Made>;
  /** Must not throw. */
  protected abstract wrap(made: Made, context: Context): BaseHandle<T>;
  /** The error for the caller, when `make` failed. */
  protected abstract explain(error: unknown, context: Context): unknown;

  /** What a caller gets who still waits. Must not throw. */
  protected deliver(made: Made, context: Context, _options?: AcquireOptions): BaseHandle<T> | Promise<BaseHandle<T>> {
    return this.wrap(made, context);
  }

  acquire(options?: AcquireOptions): Promise<BaseHandle<T>> {
    const context = this.context ?? acquireContextOf(options)?.requester ?? standalone;
    const refusal = rejectionForOptions(context.label, options);
    if (refusal !== undefined) return refusal;
    const controller = new LazyAbortController();
    try {
      const made = this.make(new SignalView(controller), options?.timeoutMs, context);
      if (isThenable(made)) return this.#waitFor(Promise.resolve(made), controller, context, options);
      return Promise.resolve(this.deliver(made, context, options));
    } catch (error) {
      return Promise.reject(this.explain(error, context));
    }
  }

  override close(_options?: CloseOptions): Promise<void> {
    this.context?.stopWhenIdle();
    return DONE;
  }

  #waitFor(
    making: Promise<Made>,
    controller: LazyAbortController,
    context: Context,
    options: AcquireOptions | undefined,
  ): Promise<BaseHandle<T>> {
    const background = isBackground(options);
    const ms = options?.timeoutMs ?? DEFAULT_ACQUIRE_TIMEOUT_MS;
    const deadlines = background ? context.background : context.foreground;
    const error = (): unknown => timeoutError(`${context.label} opened no value within ${ms} ms.`);
    let gaveUp = false;
    const onGiveUp = (reason: unknown, timedOut: boolean): void => {
      gaveUp = true;
      const request = acquireContextOf(options);
      const closed = making.then((made) => {
        const handle = this.wrap(made, context);
        request?.onLateValue?.(handle);
        return handle.release();
      }, ignore);
      // In the background the timeout was the open's own deadline, so nothing waits for it any longer.
      const abandoned = timedOut && background;
      if (request !== undefined && !abandoned) request.cleanup = context.within('open', closed);
      controller.abort(reason);
      if (abandoned) context.abandoned('open', ms);
    };
    return waitOrAbort(making, {
      cancellation: cancellationOf(options),
      timeout: { deadlines, ms, error },
      onGiveUp,
    }).then(
      (made) => this.deliver(made, context, options),
      (failure: unknown) => Promise.reject(gaveUp ? failure : this.explain(failure, context)),
    );
  }
}
