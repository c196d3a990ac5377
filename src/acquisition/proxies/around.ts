import { type CommonOptions, Context, commonRules, Failure } from '../../core/context.js';
import { adopt } from '../../core/recipes/adopt.js';
import { PROXY_TARGET } from '../../core/strategies/layers.js';
import { is, type Rules } from '../../core/support/options.js';
import type { AcquireOptions, Source } from '../../core/types.js';
import { acquireRules } from '../../core/waiting/acquire-context.js';
import { invoke, type MethodName, type MethodOverloads } from './methods.js';

/** One call through the proxy. */
export interface MethodCall<T> {
  method: MethodName<T>;
  args: readonly unknown[];
}

/** How a call ended. */
export type CallOutcome = { ok: true; result: unknown } | { ok: false; error: unknown };

/** Options of `around`. `signal` and `timeoutMs` bound each call's wait for the value. */
export interface AroundOptions<T> extends AcquireOptions, CommonOptions {
  /** Runs on the borrowed value before each call. If it throws, the call is not made. */
  before?: ((value: T, call: MethodCall<T>) => unknown) | undefined;
  /**
   * Runs after each call, also a failed one. If it throws, so does the call, and the value is discarded. A call that
   * failed keeps its own error. If either hook outlasts `hookTimeoutMs`, the call also rejects and the value is
   * discarded.
   */
  after?: ((value: T, call: MethodCall<T> & CallOutcome) => unknown) | undefined;
}

/** An intersection of those overloads that give no promise, each changed to give one. */
export type PromisedOverloads<Signatures> = Signatures extends [
  [infer Args extends unknown[], infer Result],
  ...infer Rest,
]
  ? ([Result] extends [Promise<unknown>] ? unknown : (...args: Args) => Promise<Awaited<Result>>) &
      PromisedOverloads<Rest>
  : unknown;

/**
 * A method as `around` offers it. Overloads that already give a promise stay as they are, to keep
 * their type parameters.
 */
export type AroundMethod<F> = PromisedOverloads<MethodOverloads<F>> &
  (Extract<MethodOverloads<F>[number][1], Promise<unknown>> extends never ? unknown : F);

/** The methods of `T`, each giving a promise. Disposing of it closes the resource. */
export type Around<T> = {
  readonly [Name in Exclude<MethodName<T>, 'then' | 'toJSON' | 'headers' | 'setHeader'>]: AroundMethod<T[Name]>;
} & AsyncDisposable;

const rules: Rules<AroundOptions<unknown>> = {
  before: is.function,
  after: is.function,
  ...acquireRules,
  ...commonRules,
};

/** Names that `await`, `JSON.stringify`, template strings, test libraries and pino probe. They must acquire nothing. */
const PROBED = new Set(['then', 'toJSON', 'asymmetricMatch', 'headers', 'setHeader']);
const isProbe = (name: string): boolean => name in Object.prototype || PROBED.has(name);

async function outcomeOf(call: () => unknown): Promise<CallOutcome> {
  try {
    return { ok: true, result: await call() };
  } catch (error) {
    return { ok: false, error };
  }
}

function unwrap(outcome: CallOutcome | Failure): unknown {
  if (outcome instanceof Failure) throw outcome.cause;
  if (!outcome.ok) throw outcome.error;
  return outcome.result;
}

/** A proxy on which each method call borrows a value, runs on it, and gives it back. */
export function around<T>(source: Source<T>, options: AroundOptions<T> = {}): Around<T> {
  const context = new Context('around', options, rules);
  const inner = adopt(source, context);
  const { before, after, signal, timeoutMs, closeTimeoutMs } = options;
  const bounds = signal === undefined && timeoutMs === undefined ? undefined : { signal, timeoutMs };

  /** A hook that times out, or an `after` that throws, leaves the value in an unknown state, so it is discarded. */
  const run = (call: MethodCall<T>): Promise<unknown> =>
    inner.use(async (value, handle) => {
      const prepared = before && (await context.runAwaited('before', () => outcomeOf(() => before(value, call))));
      if (prepared instanceof Failure) await handle.discard(prepared.cause);
      if (prepared) unwrap(prepared);
      const outcome = await outcomeOf(() => invoke(context.label, handle.value, call.method, call.args));
      const finished = after && (await context.runAwaited('after', () => after(value, { ...call, ...outcome })));
      if (finished instanceof Failure) await handle.discard(finished.cause);
      return unwrap(outcome.ok && finished instanceof Failure ? finished : outcome);
    }, bounds);

  const base = Object.defineProperties({} as Around<T>, {
    [PROXY_TARGET]: { value: inner },
    [Symbol.asyncDispose]: { value: () => inner.close({ timeoutMs: closeTimeoutMs }) },
  });
  const methods = new Map<string, (...args: unknown[]) => Promise<unknown>>();
  return new Proxy(Object.freeze(base) as Around<T>, {
    get(target, name) {
      if (typeof name === 'symbol' || isProbe(name)) return Reflect.get(target, name);
      if (!methods.has(name)) methods.set(name, (...args) => run({ method: name as MethodName<T>, args }));
      return methods.get(name);
    },
  });
}
