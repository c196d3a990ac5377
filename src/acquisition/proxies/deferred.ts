import { LeaseholdError } from '../../core/errors.js';
import {
  checkArgument,
  checkOptions,
  invalid,
  is,
  orInfinity,
  type Rules,
  wholeNumber,
} from '../../core/support/options.js';
import { invoke, type MethodName, type MethodOverloads } from './methods.js';

/**
 * Arguments with `unknown` in place of `never`, to which a parameter can collapse when its type
 * parameter is erased.
 */
export type RestoredArguments<Args> = {
  [Index in keyof Args]: [NonNullable<Args[Index]>] extends [never] ? unknown : Args[Index];
};

/** The arguments that any overload of a method accepts. */
export type MethodArguments<F> = Extract<RestoredArguments<MethodOverloads<F>[number][0]>, readonly unknown[]>;

/** The awaited result of the first overload that accepts `Args`. */
export type OverloadResult<Signatures, Args> = Signatures extends [[infer Accepted, infer Result], ...infer Rest]
  ? Args extends RestoredArguments<Accepted>
    ? Awaited<Result>
    : OverloadResult<Rest, Args>
  : never;

/** Whether a `Deferred` has as many calls as its limit allows. */
export type DeferredIsFull<Results extends unknown[], Limit> = number extends Limit
  ? false
  : Results['length'] extends Limit
    ? true
    : false;

/** Calls to the methods of `T`, recorded for later. Adding to a chain gives a new one. */
export interface Deferred<T, Limit extends number = number, Results extends unknown[] = []> {
  /** Records a call. */
  call<Name extends MethodName<T>, Args extends MethodArguments<T[Name]>>(
    this: DeferredIsFull<Results, Limit> extends true ? `this chain is limited to ${Limit} calls` : unknown,
    method: Name,
    ...args: Args
  ): Deferred<T, Limit, [...Results, OverloadResult<MethodOverloads<T[Name]>, Args>]>;
  /** Stops the chain with `EXPECTATION_FAILED` unless the last call's result passes. */
  expect(
    this: Results extends [] ? 'expect comes after a call' : unknown,
    valid: (result: Results extends [...unknown[], infer Last] ? Last : never) => boolean | PromiseLike<boolean>,
  ): Deferred<T, Limit, Results>;
  /** Replays the calls in order, and gives their results. Can be passed on its own, as a recipe's `reset`. */
  readonly run: (value: T) => Promise<Results>;
  /** Like `run`, but says only whether every expectation held. Can be passed on its own, as a recipe's `check`. */
  readonly passes: (value: T) => Promise<boolean>;
}

/** Options of `deferred`. */
export interface DeferredOptions<Limit extends number = number> {
  /** The most calls that the chain takes. Default unlimited. */
  limit?: Limit | undefined;
}

/** An overload of `deferred` for each limit up to 32, because TypeScript infers no type argument once `T` is given. */
export type DeferredWithLimit<Count extends unknown[] = [], Found = unknown> = Count['length'] extends 33
  ? Found
  : DeferredWithLimit<
      [...Count, 0],
      Found & (<T>(options: { limit: Count['length'] }) => Deferred<T, Count['length']>)
    >;

interface Call {
  readonly method: string;
  readonly args: readonly unknown[];
  readonly validators: readonly ((result: unknown) => unknown)[];
}

/** Arguments and results stay out of the message: either may be a secret. */
async function validate({ method, validators }: Call, position: number, result: unknown): Promise<void> {
  for (const valid of validators) {
    let cause: unknown;
    try {
      if (await valid(result)) continue;
    } catch (error) {
      cause = error;
    }
    const message = `deferred: the result of call ${position}, ${method}(), was not as expected.`;
    throw new LeaseholdError('EXPECTATION_FAILED', message, { cause });
  }
}

class Recording {
  readonly #limit: number;
  readonly #calls: readonly Call[];

  constructor(limit: number, calls: readonly Call[]) {
    this.#limit = limit;
    this.#calls = calls;
  }

  call(method: string, ...args: unknown[]): Recording {
    checkArgument('deferred', 'the method', method, is.text);
    if (this.#calls.length >= this.#limit) {
      throw new LeaseholdError('LIMIT_EXCEEDED', `deferred: ${method}() would pass the limit of ${this.#limit} calls.`);
    }
    return new Recording(this.#limit, [...this.#calls, { method, args, validators: [] }]);
  }

  expect(valid: (result: unknown) => unknown): Recording {
    checkArgument('deferred', 'the validator', valid, is.function);
    const last = this.#calls.at(-1);
    if (last === undefined) throw invalid('deferred', 'the validator', valid, 'given after a call');
    return new Recording(this.#limit, this.#calls.with(-1, { ...last, validators: [...last.validators, valid] }));
  }

  readonly run = async (value: unknown): Promise<unknown[]> => {
    const results: unknown[] = [];
    for (const call of this.#calls) {
      const result = await invoke('deferred', value, call.method, call.args);
      await validate(call, results.push(result), result);
    }
    return results;
  };

  readonly passes = async (value: unknown): Promise<boolean> => {
    try {
      await this.run(value);
      return true;
    } catch (error) {
      if (error instanceof LeaseholdError && error.code === 'EXPECTATION_FAILED') return false;
      throw error;
    }
  };
}

const rules: Rules<DeferredOptions> = { limit: orInfinity(wholeNumber(0)) };

/**
 * Starts an empty chain of calls to the methods of `T`. A call past `limit` is a compile error;
 * for a limit above 32, name it as a type too: `deferred<T, 40>({ limit: 40 })`.
 */
export const deferred = ((options?: DeferredOptions): unknown => {
  checkOptions('deferred', options, rules);
  return new Recording(options?.limit ?? Infinity, []);
}) as DeferredWithLimit & (<T, Limit extends number = number>(options?: DeferredOptions<Limit>) => Deferred<T, Limit>);
