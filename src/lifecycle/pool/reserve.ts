import type { Context } from '../../core/context.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import type { InnerResource } from '../../core/strategies/strategy.js';
import { List } from '../../core/support/list.js';
import type { AcquireOptions } from '../../core/types.js';
import { AcquireContext } from '../../core/waiting/acquire-context.js';
import { type Borrowed, Offer } from './offer.js';
import type { PoolOptions } from './options.js';
import type { Pool } from './types.js';

/** How long a call waits its turn in an exhausted pool, before it takes that for a deadlock. */
export const DEADLOCK_AFTER_MS = 250;
const SPARE_IDLE_MS = 1000;

/** The bounds of a call that may use the reserve. */
export interface PriorityCall extends AcquireOptions {
  signal: AbortSignal;
  timeoutMs: number;
}

export interface ReserveOwner<T> {
  readonly context: Context;
  /** How many more callers the pool could serve before it needs someone's release. */
  room(): number;
  /** Another pool on the same source. */
  createSpare(options: PoolOptions<T>): InnerResource<T> & Pool<T>;
}

/**
 * Ways into an exhausted pool, for the short calls that decide and finish transactions. All of the pool's holders can
 * be waiting for the locks of a prepared branch, and then whatever would end that branch must not wait for them.
 * The first choice is a value that its holder has offered; the last resort is one spare beyond the pool's `max`.
 */
export class Reserve<T> {
  /** How many of the pool's own holders and waiters are such calls. They wait for no one, so they will make room. */
  callsInPool = 0;
  readonly #owner: ReserveOwner<T>;
  readonly #offers = new List<Offer>();
  #spare: Pool<T> | undefined;
  #overflow: (InnerResource<T> & Pool<T>) | undefined;

  constructor(owner: ReserveOwner<T>) {
    this.#owner = owner;
  }

  get needed(): boolean {
    return this.#owner.room() + this.callsInPool <= 0;
  }

  /** Lets such calls use a handle's value, until the offer is withdrawn. */
  offer(handle: BaseHandle<T>): Offer {
    return new Offer(this.#offers, handle);
  }

  /** `source` is the pool, or a nesting around it. */
  async acquire(source: InnerResource<T>, call: PriorityCall): Promise<Borrowed<unknown>> {
    const spareIsOpen = this.#spare !== undefined && this.#spare.stats().size > 0;
    const borrowed = this.#borrowOffered() ?? (spareIsOpen ? undefined : await this.#waitBriefly(source, call));
    const found = borrowed ?? this.#borrowOffered();
    if (found !== undefined) return found;
    this.#spare ??= this.#createSpare(1);
    return this.#spare.acquire(call);
  }

  get exhausted(): boolean {
    return this.#owner.room() <= 0;
  }

  get overflowIsOpen(): boolean {
    return this.#overflow !== undefined && this.#overflow.stats().size > 0;
  }

  /**
   * A value beyond the pool's `max`, for a whole transaction that may be in a deadlock over pools. It is apart from the
   * spare, which that transaction will need in order to end. The caller bounds how many there are.
   */
  acquireOverflow(options: AcquireOptions): Promise<BaseHandle<T>> {
    this.#overflow ??= this.#createSpare(Infinity);
    return this.#overflow.acquire(options);
  }

  retire(): void {
    this.#spare?.retire();
    this.#overflow?.retire();
  }

  close(timeoutMs: number): Promise<unknown> | undefined {
    const closing = [this.#spare, this.#overflow].flatMap((spare) => spare?.close({ timeoutMs }) ?? []);
    return closing.length > 0 ? Promise.all(closing) : undefined;
  }

  /** The newest offer is the one whose holder has the longest still to wait. */
  #borrowOffered(): Borrowed<unknown> | undefined {
    return this.#offers
      .toArray()
      .findLast((offer) => offer.usable)
      ?.lend();
  }

  /** A pool that is merely busy keeps to its `max`. */
  async #waitBriefly(source: InnerResource<T>, call: PriorityCall): Promise<Borrowed<T> | undefined> {
    const { context } = this.#owner;
    const request = new AcquireContext(context, undefined, true);
    const deadline = context.background.after(Math.min(DEADLOCK_AFTER_MS, call.timeoutMs / 4), () =>
      request.abort(undefined),
    );
    try {
      return await source.acquire(request);
    } catch (error) {
      if (request.aborted) return undefined;
      throw error;
    } finally {
      context.background.cancel(deadline);
    }
  }

  #createSpare(max: number): InnerResource<T> & Pool<T> {
    const { context } = this.#owner;
    const write = (level: 'debug' | 'warn') => (fields: object, message: string) =>
      context.log(level, 'spare', `has a spare connection: ${message}`, { spare: fields });
    return this.#owner.createSpare({
      name: `spare of ${context.label}`,
      max,
      idleTimeoutMs: SPARE_IDLE_MS,
      clock: context.clock,
      hookTimeoutMs: context.hookTimeoutMs,
      logger: { debug: write('debug'), info: write('debug'), warn: write('warn'), error: write('warn') },
    });
  }
}
