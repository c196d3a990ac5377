import { type CommonOptions, Context } from '../../core/context.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import { adopt } from '../../core/recipes/adopt.js';
import { Unowned } from '../../core/recipes/unowned.js';
import type { AcquireOptions, Resource, Source } from '../../core/types.js';
import { DependentResource, isShared } from '../dependent.js';

/** A resource whose values each hold a handle on a gate. */
export interface Gated<T> extends Resource<T> {
  /** Waits until the gate and the wrapped resource are ready. */
  ready(options?: AcquireOptions): Promise<void>;
}

/**
 * Whether the gate is a lock that must not be lent again, because work that ran under it has not ended.
 * Discarding a shared gate would not keep its other holders out, so that is only released.
 */
function hasLateWork(gate: BaseHandle<unknown>): boolean {
  return !isShared(gate) && gate.locks().some((lock) => lock.hasLateWork);
}

/**
 * Holds a handle on `gate` for as long as each value lives; losing the gate takes the value away.
 * If the gate is a pool, then while callers wait for it, pools above close idle values beyond their `min`, and busy
 * pools take turns.
 * The gate is only borrowed, so that several strategies can share one: close it yourself, after them.
 * `timeoutMs` covers both waits; without it, each applies its own default. Idle values make way as `surplus`, the
 * longest idle first, and never for a gate that is a lease between processes.
 */
export function gated<T>(source: Source<T>, gate: Source<unknown>, options?: CommonOptions): Gated<T> {
  const context = new Context('gated', options);
  const inner = adopt(source, context);
  return new DependentResource<T, unknown>(
    context,
    [new Unowned(adopt(gate, context)), inner],
    async (held, request) => ({
      inner: await inner.acquire(request),
      discardsBase: () => hasLateWork(held),
    }),
  );
}
