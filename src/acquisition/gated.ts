import { type CommonOptions, Context } from '../core/context.js';
import type { BaseHandle } from '../core/handles/base-handle.js';
import { adopt } from '../core/recipes/adopt.js';
import { Unowned } from '../core/recipes/unowned.js';
import { SharedHandle } from '../core/strategies/shared-handle.js';
import type { InnerResource } from '../core/strategies/strategy.js';
import type { ForwardedAcquire } from '../core/strategies/wrapper.js';
import type { AcquireOptions, Resource, Source } from '../core/types.js';
import { Chain, ChainHandle } from './chain.js';

/** A resource whose values each hold a handle on a gate. */
export interface Gated<T> extends Resource<T> {
  /** Waits until the gate and the wrapped resource are ready. */
  ready(options?: AcquireOptions): Promise<void>;
}

class GatedHandle<T> extends ChainHandle<T> {
  /** A pool must not lend a lock again while work under it overruns. A lock that is shared shuts out no one here. */
  protected spoilsBase(): boolean {
    for (let gate: BaseHandle<unknown> | undefined = this.base; gate !== undefined; gate = gate.inner) {
      if (gate instanceof SharedHandle) return false;
    }
    return this.base.locks().some((lock) => lock.hasLateWork);
  }
}

class GatedStrategy<T> extends Chain<T, unknown> {
  readonly #source: InnerResource<T>;

  constructor(context: Context, source: InnerResource<T>, gate: InnerResource<unknown>) {
    super(context, gate, [gate, source]);
    this.#source = source;
  }

  protected async extend(pass: BaseHandle<unknown>, request: ForwardedAcquire): Promise<ChainHandle<T>> {
    return new GatedHandle(this, pass, await this.#source.acquire(request));
  }
}

/**
 * Holds a handle on `gate` for as long as each value lives; losing the gate takes the value away.
 * The gate is only borrowed, so that several strategies can share one: close it yourself, after them.
 */
export function gated<T>(source: Source<T>, gate: Source<unknown>, options?: CommonOptions): Gated<T> {
  const context = new Context('gated', options);
  return new GatedStrategy(context, adopt(source, context), new Unowned(adopt(gate, context)));
}
