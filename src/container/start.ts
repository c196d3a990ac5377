import { LeaseholdError } from '../core/errors.js';
import { describe } from '../core/support/redact.js';
import { listen, unlisten } from '../core/waiting/abort.js';
import { waitOrAbort } from '../core/waiting/wait-or-abort.js';
import type { Run } from './run.js';
import type { Wiring } from './wiring.js';

/** A resource is given a little less time than the start has, so that its own, more telling, timeout comes first. */
const SHARE_OF_TIME_LEFT = 0.98;

/** Builds each singleton and waits until it is ready, dependencies first. Leaves the clean-up to its caller. */
export async function startAll(wiring: Wiring, run: Run, timeoutMs: number, callerSignal?: AbortSignal): Promise<void> {
  const { label, clock, foreground } = run.context;
  const { signal } = run.starting;
  const providers = wiring.planner.order(wiring.planner.current()).filter((provider) => !provider.scoped);
  let step = '';

  const deadline = foreground.after(timeoutMs, () => {
    run.starting.abort(new LeaseholdError('TIMEOUT', `${label} did not start within ${timeoutMs} ms: ${step}.`));
  });
  listen(callerSignal, run.starting);
  // Factories and `ready` methods may ignore the signal.
  const bounds = { cancellation: signal };

  try {
    for (const provider of providers) {
      try {
        step = `${provider.name} was still being built`;
        const instance = await waitOrAbort(wiring.build(provider, run), bounds);
        signal.throwIfAborted();
        step = `${provider.name} was not ready`;
        const leftMs = Math.max(Math.floor((deadline.at - clock.now()) * SHARE_OF_TIME_LEFT), 0);
        await waitOrAbort(instance.ready({ signal, timeoutMs: leftMs }), bounds);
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
    foreground.cancel(deadline);
    unlisten(callerSignal, run.starting);
  }
}
