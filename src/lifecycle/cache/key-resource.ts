import type { Context } from '../../core/context.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import type { InnerResource } from '../../core/strategies/strategy.js';
import { Wrapper, WrapperHandle } from '../../core/strategies/wrapper.js';
import type { AcquireOptions } from '../../core/types.js';

/** One key of a cache, as a resource. Closing it ends its own waits and holds; the value stays the cache's. */
export class KeyResource<T> extends Wrapper<T> {
  readonly #key: Pick<InnerResource<T>, 'acquire'>;

  constructor(context: Context, acquire: InnerResource<T>['acquire']) {
    super(context);
    this.#key = { acquire };
  }

  acquire(options?: AcquireOptions): Promise<BaseHandle<T>> {
    return this.rejectionFor(options) ?? this.forward(this.#key, options, (inner) => new WrapperHandle(this, inner));
  }
}
