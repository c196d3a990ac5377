import type { Context } from '../../core/context.js';
import { OpenError } from '../../core/errors.js';
import { BaseHandle } from '../../core/handles/base-handle.js';
import { sourceOf } from '../../core/recipes/adopt.js';
import { type OpenContext, Opener } from '../../core/recipes/opener.js';
import { DONE } from '../../core/support/async.js';
import type { AcquireOptions, Source } from '../../core/types.js';
import { AcquireContext } from '../../core/waiting/acquire-context.js';
import type { LoadedSource, LoadedSources } from './loaded-sources.js';
import type { Loader } from './types.js';

/** The entry that a load is for. */
interface LoadTarget<K, T> {
  readonly key: K;
  /** The resource that the loader gave, if it gave one. The cache closes it. */
  source: LoadedSource<T> | undefined;
}

/** What a load needs of its cache. */
export interface LoadOwner<K, T> {
  readonly context: Context;
  readonly loadedSources: LoadedSources<T>;
  /** Keeps a new handle, and those of the key's other values, from closing an object that they have in common. */
  shareClose(key: K, handle: BaseHandle<unknown>): void;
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
  private readonly source: LoadedSource<T>;

  constructor(source: LoadedSource<T>) {
    super(undefined);
    this.source = source;
  }

  protected returnValue(): Promise<void> {
    return this.source.close();
  }
}

/** One call of the loader, as a resource: it lends the data, or a value of the resource, that the loader gave. */
export class Load<K, T> extends Opener<T, Source<T> | T> {
  readonly #owner: LoadOwner<K, T>;
  readonly #loader: Loader<K, T>;
  readonly #target: LoadTarget<K, T>;

  constructor(owner: LoadOwner<K, T>, loader: Loader<K, T>, target: LoadTarget<K, T>) {
    super(owner.context);
    this.#owner = owner;
    this.#loader = loader;
    this.#target = target;
  }

  protected override deliver(
    made: Source<T> | T,
    _context: Context,
    options?: AcquireOptions,
  ): BaseHandle<T> | Promise<BaseHandle<T>> {
    const handle = this.wrap(made);
    const { key, source } = this.#target;
    if (source === undefined) return handle;
    if (options instanceof AcquireContext) options.onLateValue = (late) => this.#owner.shareClose(key, late);
    return source.acquire(options);
  }

  protected make(opening: OpenContext): ReturnType<Loader<K, T>> {
    const loader = this.#loader;
    return loader(this.#target.key, opening);
  }

  protected wrap(made: Source<T> | T): BaseHandle<T> {
    const source = sourceOf(made);
    if (source === undefined) return new DataHandle(made as T);
    this.#target.source = this.#owner.loadedSources.add(made as object, source as Source<T>);
    return new SourceHandle(this.#target.source);
  }

  protected explain(error: unknown, context: Context): unknown {
    return new OpenError(context.label, error, true);
  }
}
