import type { Context } from '../../core/context.js';
import { OpenError } from '../../core/errors.js';
import { BaseHandle } from '../../core/handles/base-handle.js';
import { adopt, sourceOf } from '../../core/recipes/adopt.js';
import { type OpenContext, Opener } from '../../core/recipes/opener.js';
import type { InnerResource } from '../../core/strategies/strategy.js';
import { DONE } from '../../core/support/async.js';
import type { AcquireOptions, Source } from '../../core/types.js';
import type { Loader } from './types.js';

/** For whom a load is made. */
interface Customer<K, T> {
  readonly key: K;
  /** The resource that the loader gave, if it gave one. The customer closes it. */
  source: InnerResource<T> | undefined;
}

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

/** Stands for a resource that has yet to be acquired from. It is given back only if it came too late for that. */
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
  readonly #customer: Customer<K, T>;

  constructor(context: Context, loader: Loader<K, T>, customer: Customer<K, T>) {
    super(context);
    this.#loader = loader;
    this.#customer = customer;
  }

  protected override deliver(
    made: Source<T> | T,
    context: Context,
    options?: AcquireOptions,
  ): BaseHandle<T> | Promise<BaseHandle<T>> {
    const handle = this.wrap(made, context);
    return this.#customer.source?.acquire(options) ?? handle;
  }

  protected make(opening: OpenContext): ReturnType<Loader<K, T>> {
    const loader = this.#loader;
    return loader(this.#customer.key, opening);
  }

  protected wrap(made: Source<T> | T, context: Context): BaseHandle<T> {
    const source = sourceOf(made);
    if (source === undefined) return new DataHandle(made as T);
    this.#customer.source = adopt(source as Source<T>, context);
    return new SourceHandle(this.#customer.source);
  }

  protected explain(error: unknown, context: Context): unknown {
    return new OpenError(context.label, error, true);
  }
}
