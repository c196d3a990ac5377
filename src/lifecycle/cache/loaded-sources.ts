import type { Context } from '../../core/context.js';
import { adopt } from '../../core/recipes/adopt.js';
import { type InnerResource, StatelessResource } from '../../core/strategies/strategy.js';
import { DONE } from '../../core/support/async.js';
import type { Source } from '../../core/types.js';

/** The resource that a loader gave, as one load sees it. Closing it twice is harmless. */
export type LoadedSource<T> = Pick<InnerResource<T>, 'acquire' | 'close'>;

/** Counts the loads that use each resource. A loader may give the same one again, and only the last may close it. */
export class LoadedSources<T> {
  readonly #context: Context;
  readonly #inUse = new WeakMap<object, { readonly source: InnerResource<T>; readonly loads: Set<LoadedSource<T>> }>();

  constructor(context: Context) {
    this.#context = context;
  }

  /** `made` is what the loader gave, and `source` the same as a resource. */
  add(made: object, source: Source<T>): LoadedSource<T> {
    if (source instanceof StatelessResource) return source;
    const shared = this.#inUse.get(made) ?? { source: adopt(source, this.#context), loads: new Set() };
    const load: LoadedSource<T> = {
      acquire: (options) => shared.source.acquire(options),
      close: (options) => {
        const left = shared.loads.delete(load);
        if (shared.loads.size > 0) return DONE;
        if (left) this.#inUse.delete(made);
        return shared.source.close(options);
      },
    };
    shared.loads.add(load);
    this.#inUse.set(made, shared);
    return load;
  }
}
