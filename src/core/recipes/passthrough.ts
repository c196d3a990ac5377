// A user's own strategy may sit between two of ours. It passes on only what the public interface has, the value upwards
// and the signal downwards, so those two are the keys by which our strategies find each other across it.
import type { BaseHandle } from '../handles/base-handle.js';
import type { AcquireOptions } from '../types.js';
import { AcquireContext } from '../waiting/acquire-context.js';

/** The handle that a recipe put around a value that it opened. */
type RecipeHandle = BaseHandle<unknown> & { readonly closeCause: unknown };

const handlesByValue = new WeakMap<object, RecipeHandle>();
const requestsBySignal = new WeakMap<AbortSignal, AcquireContext>();

const isObject = (value: unknown): value is object => Object(value) === value;

export function registerValue(value: unknown, handle: RecipeHandle): void {
  if (isObject(value)) handlesByValue.set(value, handle);
}

/** The way to a value's `check` and `reset` hooks, while it is open. */
export function recipeHandleOf(value: unknown): BaseHandle<unknown> | undefined {
  const handle = isObject(value) ? handlesByValue.get(value) : undefined;
  return handle?.ended ? undefined : handle;
}

/** The cause with which a value that is now closing was discarded. Known only if its recipe has a `check` or `reset`. */
export function whyClosed(value: object): unknown {
  return handlesByValue.get(value)?.closeCause;
}

export function registerSignal(signal: AbortSignal, request: AcquireContext): void {
  requestsBySignal.set(signal, request);
}

/** The request of the nearest strategy of ours above, if there is one. */
export function acquireContextOf(options: AcquireOptions | undefined): AcquireContext | undefined {
  if (options instanceof AcquireContext) return options;
  return options?.signal === undefined ? undefined : requestsBySignal.get(options.signal);
}
