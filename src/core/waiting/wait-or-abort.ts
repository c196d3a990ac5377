import { Link, List } from '../support/list.js';
import type { Deadlines } from '../time/deadlines.js';
import { type AbortListener, type Cancellation, listen, unlisten } from './abort.js';

/** What can end a wait before the work does. None of the callbacks may throw. */
export interface WaitBounds {
  cancellation?: Cancellation;
  /** `deadlines` decides whether the wait keeps the process alive. */
  timeout?: { deadlines: Deadlines; ms: number; error(): unknown } | undefined;
  group?: WaitGroup | undefined;
  /** The wait has just been rejected with `reason`, and the work goes on. The place to stop it, or to clean up after it. */
  onGiveUp?: ((reason: unknown, timedOut: boolean) => void) | undefined;
}

/** Waits that end together, as when their strategy closes. */
export class WaitGroup {
  readonly pending = new List<AbortListener>();

  rejectAll(reason: unknown): void {
    for (const wait of this.pending.toArray()) wait.abort(reason);
  }
}

/** Settles as `work` does, unless one of the bounds comes first. A rejection of `work` after that is dropped. */
export function waitOrAbort<R>(work: PromiseLike<R>, bounds: WaitBounds): Promise<R> {
  const { cancellation, timeout, group, onGiveUp } = bounds;
  return new Promise((resolve, reject) => {
    let waiting = true;
    const stopWaiting = (): boolean => {
      if (!waiting) return false;
      waiting = false;
      if (deadline !== undefined) timeout?.deadlines.cancel(deadline);
      group?.pending.remove(link);
      unlisten(cancellation, link.value);
      return true;
    };
    const giveUp = (reason: unknown, timedOut = false): void => {
      if (!stopWaiting()) return;
      reject(reason);
      onGiveUp?.(reason, timedOut);
    };
    const link = new Link<AbortListener>({ abort: giveUp });
    const deadline = timeout?.deadlines.after(timeout.ms, () => giveUp(timeout.error(), true));
    group?.pending.push(link);
    work.then(
      (result) => stopWaiting() && resolve(result),
      (error: unknown) => stopWaiting() && reject(error),
    );
    // Starting the work may itself have caused the abort.
    if (cancellation?.aborted) giveUp(cancellation.reason);
    else listen(cancellation, link.value);
  });
}
