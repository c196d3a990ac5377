import { constants } from 'node:os';
import type { Context } from '../core/context.js';
import { ignore } from '../core/support/async.js';
import { checkOptions, is, type Rules } from '../core/support/options.js';
import type { CloseOptions } from '../core/types.js';
import { Abortable } from '../core/waiting/abort.js';
import { waitOrAbort } from '../core/waiting/wait-or-abort.js';

/** Options of `closeOnSignal`. */
export interface SignalOptions {
  /** Default `['SIGTERM', 'SIGINT']`. */
  signals?: readonly `SIG${string}`[] | undefined;
  /** Runs first, while the container still serves: stop the server here, and wait for its requests. */
  drain?: (() => unknown) | undefined;
  /** One deadline for `drain` and the close together. Default `closeTimeoutMs`. */
  timeoutMs?: number | undefined;
  /** Whether to end the process afterwards, unless another listener for the signal remains. Default true. */
  exit?: boolean | undefined;
}

const catchable = (name: string): boolean => Object.hasOwn(constants.signals, name) && !/^SIG(KILL|STOP)$/.test(name);

const rules: Rules<SignalOptions> = {
  signals: {
    allowed: 'a list of signals that a process can catch, such as ["SIGTERM"]',
    test: (v) => Array.isArray(v) && v.length > 0 && v.every(catchable),
  },
  drain: is.function,
  timeoutMs: is.duration,
  exit: is.boolean,
};

/** The first signal drains and closes, the second forces, and a third finds no listener. Gives a function that stops listening. */
export function closeOnSignal(
  context: Context,
  close: (options: CloseOptions) => Promise<void>,
  options: SignalOptions = {},
): () => void {
  checkOptions(`${context.label}: closeOnSignal`, options, rules);
  const { drain, timeoutMs = context.closeTimeoutMs, exit = true } = options;
  const signals = new Set(options.signals ?? ['SIGTERM', 'SIGINT']);
  const secondSignal = new Abortable();
  let shuttingDown = false;

  const stopListening = (): void => {
    for (const signal of signals) process.off(signal, onSignal);
  };

  async function shutDown(signal: string): Promise<void> {
    const dueAt = context.clock.now() + timeoutMs;
    // A drain that never ends must not let the process run out of work with its resources open.
    const alive = context.foreground.after(Infinity, () => {});
    const draining = Promise.resolve(context.run('drain', () => drain?.(), timeoutMs));
    await waitOrAbort(draining, { cancellation: secondSignal }).catch(ignore);
    context.foreground.cancel(alive);
    await close({ timeoutMs: secondSignal.aborted ? 0 : Math.max(dueAt - context.clock.now(), 0) });
    stopListening();
    if (exit && process.listenerCount(signal) === 0) process.exit();
  }

  function onSignal(signal: string): void {
    if (!shuttingDown) {
      shuttingDown = true;
      context.log('info', 'signal', `got ${signal} and shuts down.`, { signal });
      void shutDown(signal);
    } else {
      context.log('warn', 'signal', `got a second signal, ${signal}, and stops waiting.`, { signal });
      stopListening();
      void close({ timeoutMs: 0 });
      secondSignal.abort(signal);
    }
  }

  for (const signal of signals) process.on(signal, onSignal);
  return stopListening;
}
