import { LeaseholdError } from '../core/errors.js';
import { ignore } from '../core/support/async.js';
import { describe } from '../core/support/redact.js';
import { type AbortListener, listen, unlisten } from '../core/waiting/abort.js';
import type { Run } from './run.js';
import type { Wiring } from './wiring.js';

/** A resource is given a little less time than the start has, so that its own, more telling, timeout comes first. */
const SHARE_OF_TIME_LEFT = 0.98;

/** Builds each singleton and waits until it is ready, dependencies first. Leaves the clean-up to its caller. */
export async function startAll(wiring: Wiring, run: Run, timeoutMs: number, given?: AbortSignal): Promise<void> {
  const { label, clock, foreground } = run.context;
  const { signal } = run.starting;
  const providers = wiring.planner.order(wiring.planner.current()).filter((provider) => !provider.scoped);
  let step = '';

  const deadline = foreground.after(timeoutMs, () => {
    run.starting.abort(new LeaseholdError('TIMEOUT', `${label} did not start within ${timeoutMs} ms: ${step}.`));
  });
  const listener: AbortListener = { abort: (reason) => run.starting.abort(reason) };
  listen(given, listener);
  // Factories and `ready` methods may ignore the signal.
  const aborted = new Promise<never>((_, reject) => signal.addEventListener('abort', () => reject(signal.reason)));
  const bounded = <T>(work: Promise<T>): Promise<T> => Promise.race([aborted, work]);

  try {
    for (const provider of providers) {
      try {
        step = `${provider.name} was still being built`;
        const instance = await bounded(wiring.build(provider, run));
        signal.throwIfAborted();
        step = `${provider.name} was not ready`;
        const leftMs = Math.max(Math.floor((deadline.at - clock.now()) * SHARE_OF_TIME_LEFT), 0);
        await bounded(instance.ready({ signal, timeoutMs: leftMs }));
        signal.throwIfAborted();
      } catch (cause) {
        signal.throwIfAborted();
        if (cause instanceof LeaseholdError && cause.code === 'BAD_WIRING') throw cause;
        throw new LeaseholdError('START_FAILED', `${label} could not start ${provider.name}: ${describe(cause)}`, {
          cause,
        });
      }
    }
    run.started = true;
  } finally {
    aborted.catch(ignore);
    foreground.cancel(deadline);
    unlisten(given, listener);
  }
}
