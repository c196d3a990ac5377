import type { Context } from '../../core/context.js';
import { LeaseholdError } from '../../core/errors.js';
import { Link, List } from '../../core/support/list.js';
import type { Deadlines } from '../../core/time/deadlines.js';
import type { LogCall } from './log.js';

/** The wait for a connection ends before the call does, so that the error is the pool's, which says why. */
const SHARE_FOR_ACQUIRE = 0.8;

/** Makes calls to logs and participants, any of which may throw or hang, end within `hookTimeoutMs`. */
export class Calls {
  readonly #context: Context;
  readonly #deadlines: Deadlines;
  readonly #running = new List<(reason: unknown) => void>();
  #cutBy: LeaseholdError | undefined;

  constructor(context: Context, deadlines: Deadlines) {
    this.#context = context;
    this.#deadlines = deadlines;
  }

  /** `bounds` is a function because a signal is costly, and calls on a value that is already held need none. */
  make<R>(whom: string, call: (bounds: () => LogCall) => R | PromiseLike<R>): Promise<R> {
    if (this.#cutBy !== undefined) return Promise.reject(this.#cutBy);
    const { hookTimeoutMs } = this.#context;
    return new Promise((resolve, reject) => {
      let ended = false;
      let controller: AbortController | undefined;
      const bounds = (): LogCall => {
        controller ??= new AbortController();
        return { signal: controller.signal, timeoutMs: hookTimeoutMs * SHARE_FOR_ACQUIRE };
      };
      const end = <V>(settle: (value: V) => void, value: V): void => {
        if (ended) return;
        ended = true;
        this.#running.remove(link);
        this.#deadlines.cancel(deadline);
        settle(value);
      };
      const giveUp = (reason: unknown): void => {
        end(reject, reason);
        controller?.abort(reason);
      };
      const deadline = this.#deadlines.after(hookTimeoutMs, () =>
        giveUp(new LeaseholdError('TIMEOUT', `No answer came from ${whom} within ${hookTimeoutMs} ms.`)),
      );
      const link = new Link(giveUp);
      this.#running.push(link);
      new Promise<R>((started) => started(call(bounds))).then(
        (result) => end(resolve, result),
        (error: unknown) => end(reject, error),
      );
    });
  }

  /** Rejects the calls that are running, and all later ones. */
  cut(reason: LeaseholdError): void {
    this.#cutBy = reason;
    for (const giveUp of this.#running.toArray()) giveUp(reason);
  }
}
