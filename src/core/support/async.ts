/** Returned by whatever finished at once. Hot paths compare with it to skip an `await`. */
export const DONE: Promise<void> = Promise.resolve();

export function ignore(): void {}

export function isThenable<T>(value: T | PromiseLike<T>): value is PromiseLike<T> {
  return typeof (value as PromiseLike<T> | undefined)?.then === 'function';
}

/** Calls a user's function whose result is of no use. A throw or a rejection goes to `failed`. */
export function guarded(call: () => unknown, failed: (error: unknown) => void): void {
  try {
    const result = call();
    if (isThenable(result)) result.then(undefined, failed);
  } catch (error) {
    failed(error);
  }
}

/** As `async () => call()` would, but without its extra promise. */
export function promiseOf<R>(call: () => R | PromiseLike<R>): Promise<R> {
  try {
    return Promise.resolve(call());
  } catch (error) {
    return Promise.reject(error);
  }
}

export async function after<R>(first: Promise<void>, result: R): Promise<R> {
  await first;
  return result;
}
