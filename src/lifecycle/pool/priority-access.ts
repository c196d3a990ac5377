import type { BaseHandle } from '../../core/handles/base-handle.js';
import type { InnerResource } from '../../core/strategies/strategy.js';
import { listen, unlisten } from '../../core/waiting/abort.js';
import type { Borrowed, Offer } from './offer.js';
import { poolsIn } from './pool.js';
import type { PriorityCall, Reserve } from './reserve.js';

/** Lends a resource's values for short calls, from the reserve of the pool that bounds it if that is exhausted. */
export class PriorityAccess<T> {
  readonly #source: InnerResource<T>;
  readonly #reserve: Reserve<T> | undefined;

  constructor(source: InnerResource<T>) {
    this.#source = source;
    this.#reserve = poolsIn(source).at(-1)?.reserve;
  }

  /** Lets such calls use a handle's value, until the offer is withdrawn. */
  offer(handle: BaseHandle<T>): Offer | undefined {
    return this.#reserve?.offer(handle);
  }

  async use<R>(call: PriorityCall, work: (value: T) => Promise<R>): Promise<R> {
    const reserve = this.#reserve;
    if (reserve?.needed) return run((await reserve.acquire(this.#source, call)) as Borrowed<T>, call.signal, work);
    if (reserve) reserve.callsInPool++;
    try {
      return await run(await this.#source.acquire(call), call.signal, work);
    } finally {
      if (reserve) reserve.callsInPool--;
    }
  }
}

/** The value is discarded if `work` fails or `signal` aborts, which also stops a statement that hangs. */
async function run<T, R>(borrowed: Borrowed<T>, signal: AbortSignal, work: (value: T) => Promise<R>): Promise<R> {
  const listener = { abort: (reason: unknown) => void borrowed.discard(reason) };
  listen(signal, listener);
  try {
    signal.throwIfAborted();
    return await work(borrowed.value);
  } catch (error) {
    listener.abort(error);
    throw error;
  } finally {
    unlisten(signal, listener);
    void borrowed.release();
  }
}
