import { LeaseholdError } from '../core/errors.js';
import { describe } from '../core/support/redact.js';
import { listen, unlisten } from '../core/waiting/abort.js';
import { waitOrAbort } from '../core/waiting/wait-or-abort.js';
import type { Provider } from './provider.js';
import type { Run } from './run.js';
import type { Wiring } from './wiring.js';

/** A resource is given a little less time than the start has, so that its own, more telling, timeout comes first. */
const SHARE_OF_TIME_LEFT = 0.98;

/** Only a hint, since a factory's last parameters may be optional. A runner such as tsx checks no types. */
function missingDependencies({ make, needs }: Provider): string {
  if (make.length <= needs.length) return '';
  return ` (Its factory has more parameters than it lists dependencies: ${make.length} against ${needs.length}.)`;
}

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

  const begun = new Set<Provider>();

  async function start(provider: Provider): Promise<void> {
    if (begun.has(provider)) return;
    begun.add(provider);
    step = `${provider.name} was still being built`;
    const instance = await attempt(provider, () => wiring.build(provider, run));
    for (const needed of wiring.coordinatorsOf(instance.value)) await start(needed);
    step = `${provider.name} was not ready`;
    const leftMs = Math.max(Math.floor((deadline.at - clock.now()) * SHARE_OF_TIME_LEFT), 0);
    await attempt(provider, () => instance.ready({ signal, timeoutMs: leftMs }));
  }

  async function attempt<R>(provider: Provider, task: () => Promise<R>): Promise<R> {
    try {
      const result = await waitOrAbort(task(), bounds);
      signal.throwIfAborted();
      return result;
    } catch (cause) {
      signal.throwIfAborted();
      if (cause instanceof LeaseholdError && cause.code === 'BAD_WIRING') throw cause;
      const message = `${label} could not start ${provider.name}: ${describe(cause)}${missingDependencies(provider)}`;
      throw new LeaseholdError('START_FAILED', message, { cause });
    }
  }

  try {
    for (const provider of providers) await start(provider);
    run.started = true;
  } finally {
    foreground.cancel(deadline);
    unlisten(callerSignal, run.starting);
  }
}
