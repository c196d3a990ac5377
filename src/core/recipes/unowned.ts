import { Context } from '../context.js';
import type { BaseHandle } from '../handles/base-handle.js';
import { type InnerResource, StatelessResource } from '../strategies/strategy.js';
import type { AcquireOptions, Resource, Source } from '../types.js';
import { adopt } from './adopt.js';

export class Unowned<T> extends StatelessResource<T> {
  readonly #source: InnerResource<T>;

  constructor(source: InnerResource<T>) {
    super();
    this.#source = source;
  }

  override get sources(): readonly InnerResource<unknown>[] {
    return [this.#source];
  }

  acquire(options?: AcquireOptions): Promise<BaseHandle<T>> {
    return this.#source.acquire(options);
  }

  override ready(options?: AcquireOptions): Promise<void> {
    return this.#source.ready(options);
  }
}

/** Shares a resource: closing the result, or a strategy around it, leaves the original open. */
export function unowned<T>(source: Source<T>): Resource<T> {
  return new Unowned(adopt(source, new Context('unowned')));
}
