import type { Context } from '../../core/context.js';
import { OpenError } from '../../core/errors.js';
import { BaseHandle } from '../../core/handles/base-handle.js';
import { adopt, sourceOf } from '../../core/recipes/adopt.js';
import { type OpenContext, Opener } from '../../core/recipes/opener.js';
import type { InnerResource } from '../../core/strategies/strategy.js';
import { DONE } from '../../core/support/async.js';
import type { AcquireOptions, Source } from '../../core/types.js';
import type { Loader } from './types.js';

/** The entry that a load is for. */
interface LoadTarget<K, T> {
  readonly key: K;
  /** The resource that the loader gave, if it gave one. The cache closes it. */
  source: InnerResource<T> | undefined;
}

/** A handle on plain data, which has no hooks and is never closed. */
class DataHandle<T> extends BaseHandle<T> {
  private readonly data: T;

  constructor(data: T) {
    super(undefined);
    this.data = data;
  }

  override get passive(): boolean {
    return true;
  }

  protected override read(): T {
    return this.data;
  }

  protected returnValue(): Promise<void> {
    return DONE;
  }
}

/** Closes a resource that the loader gave after the load was aborted. Otherwise it is dropped unused. */
class SourceHandle<T> extends BaseHandle<T> {
  private readonly source: InnerResource<T>;

  constructor(source: InnerResource<T>) {
    super(undefined);
    this.source = source;
  }

  protected returnValue(): Promise<void> {
    return this.source.close();
  }
}

/** One call of the loader, as a resource: it lends the data, or a value of the resource, that the loader gave. */
export class Load<K, T> extends Opener<T, Source<T> | T> {
  readonly #loader: Loader<K, T>;
  readonly #target: LoadTarget<K, T>;

  constructor(context: Context, loader: Loader<K, T>, target: LoadTarget<K, T>) {
    super(context);
    this.#loader = loader;
    this.#target = target;
  }

  protected override deliver(
    made: Source<T> | T,
    context: Context,
    options?: AcquireOptions,
  ): BaseHandle<T> | Promise<BaseHandle<T>> {
    const handle = this.wrap(made, context);
    return this.#target.source?.acquire(options) ?? handle;
  }

  protected make(opening: OpenContext): ReturnType<Loader<K, T>> {
    const loader = this.#loader;
    return loader(this.#target.key, opening);
  }

  protected wrap(made: Source<T> | T, context: Context): BaseHandle<T> {
    const source = sourceOf(made);
    if (source === undefined) return new DataHandle(made as T);
    this.#target.source = adopt(source as Source<T>, context);
    return new SourceHandle(this.#target.source);
  }

  protected explain(error: unknown, context: Context): unknown {
    return new OpenError(context.label, error, true);
  }
}
