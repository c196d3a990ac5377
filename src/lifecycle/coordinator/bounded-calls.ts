import type { Context } from '../../core/context.js';
import { LeaseholdError } from '../../core/errors.js';
import { promiseOf } from '../../core/support/async.js';
import type { Deadlines } from '../../core/time/deadlines.js';
import { LazyAbortController } from '../../core/waiting/abort.js';
import { WaitGroup, waitOrAbort } from '../../core/waiting/wait-or-abort.js';
import type { LogCall } from './log/log.js';

/** The wait for a connection ends before the call does, so that the error is the pool's, which says why. */
const SHARE_FOR_ACQUIRE = 0.8;

/** Makes calls to logs and participants, any of which may throw or hang, end within `hookTimeoutMs`. */
export class BoundedCalls {
  readonly #timeoutMs: number;
  readonly #deadlines: Deadlines;
  readonly #running = new WaitGroup();
  #abortedBy: LeaseholdError | undefined;

  constructor(context: Context, deadlines: Deadlines) {
    this.#timeoutMs = context.hookTimeoutMs;
    this.#deadlines = deadlines;
  }

  /** `bounds` is a function because a signal is costly, and calls on a value that is already held need none. */
  call<R>(whom: string, work: (bounds: () => LogCall) => R | PromiseLike<R>): Promise<R> {
    if (this.#abortedBy !== undefined) return Promise.reject(this.#abortedBy);
    const ms = this.#timeoutMs;
    const controller = new LazyAbortController();
    const bounds = (): LogCall => ({ signal: controller.signal, timeoutMs: ms * SHARE_FOR_ACQUIRE });
    const error = (): unknown => new LeaseholdError('TIMEOUT', `No answer came from ${whom} within ${ms} ms.`);
    const answer = promiseOf(() => work(bounds));
    return waitOrAbort(answer, {
      timeout: { deadlines: this.#deadlines, ms, error },
      group: this.#running,
      onGiveUp: (reason) => controller.abort(reason),
    });
  }

  /** Rejects the calls that are running, and all later ones. */
  abortAll(reason: LeaseholdError): void {
    this.#abortedBy = reason;
    this.#running.rejectAll(reason);
  }
}
