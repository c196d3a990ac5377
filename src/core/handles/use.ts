// The body of every `use`. It avoids async functions and closures on the synchronous path, where either would be a
// fifth of the cost of a cache hit.

import type { LeaseholdError } from '../errors.js';
import { after, DONE, isThenable } from '../support/async.js';
import type { Handle } from '../types.js';

/** A handle as `use` needs it. */
export interface UsableHandle<T> extends Handle<T> {
  [Symbol.asyncDispose](): Promise<void>;
  lostLease(): LeaseholdError | undefined;
}

type Work<T, H, R> = (value: T, handle: H) => R | PromiseLike<R>;

/** Runs `work`, then gives the value back whatever happened. */
export function useHandle<T, H extends UsableHandle<T>, R>(acquired: H | Promise<H>, work: Work<T, H, R>): Promise<R> {
  return acquired instanceof Promise ? runLater(acquired, work) : Promise.resolve(run(acquired, work));
}

function runLater<T, H extends UsableHandle<T>, R>(acquired: Promise<H>, work: Work<T, H, R>): Promise<R> {
  return acquired.then((handle) => run(handle, work));
}

function run<T, H extends UsableHandle<T>, R>(handle: H, work: Work<T, H, R>): R | Promise<R> {
  try {
    const started = work(handle.value, handle);
    return isThenable(started) ? finishUseLater(handle, started) : finishUse(handle, started);
  } catch (error) {
    return releaseAndThrow(handle, error);
  }
}

function finishUse<R>(handle: UsableHandle<unknown>, result: R): R | Promise<R> {
  // Work that outlived its lease may have overlapped with the next holder's, so its result cannot be trusted.
  const lost = handle.lostLease();
  if (lost !== undefined) return releaseAndThrow(handle, lost);
  const released = handle[Symbol.asyncDispose]();
  return released === DONE ? result : after(released, result);
}

export function finishUseLater<R>(handle: UsableHandle<unknown>, started: PromiseLike<R>): Promise<R> {
  return Promise.resolve(started).then(
    (result) => finishUse(handle, result),
    (error: unknown) => releaseAndThrow(handle, error),
  );
}

export async function releaseAndThrow(handle: UsableHandle<unknown>, error: unknown): Promise<never> {
  await handle[Symbol.asyncDispose]();
  throw error;
}
