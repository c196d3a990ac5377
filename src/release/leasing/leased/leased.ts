import { type CommonOptions, Context, commonRules } from '../../../core/context.js';
import { LeaseholdError } from '../../../core/errors.js';
import type { BaseHandle } from '../../../core/handles/base-handle.js';
import { adopt } from '../../../core/recipes/adopt.js';
import type { HandleWrapper, InnerResource, WrappingQueue } from '../../../core/strategies/strategy.js';
import { Wrapper, WrapperHandle } from '../../../core/strategies/wrapper.js';
import { is, type Rules, required } from '../../../core/support/options.js';
import type { Deadline, Expiring } from '../../../core/time/deadlines.js';
import type { AcquireOptions, Handle, Resource, Source } from '../../../core/types.js';

/** Options of `leased`. */
export interface LeasedOptions extends CommonOptions {
  /** How long a handle lasts after it was acquired or last renewed. */
  ttlMs: number;
  /** Whether reading `value` renews the lease. Default true. */
  renewOnUse?: boolean | undefined;
}

/** A handle that expires unless it is renewed. */
export interface LeasedHandle<T> extends Handle<T> {
  /** Starts the `ttlMs` again. Throws `LEASE_LOST` if the lease has expired, and `RELEASED` if it was given back. */
  renew(): void;
}

/** A resource whose handles expire. */
export interface Leased<T> extends Resource<T> {
  acquire(options?: AcquireOptions): Promise<LeasedHandle<T>>;
  use<R>(work: (value: T, handle: LeasedHandle<T>) => R | PromiseLike<R>, options?: AcquireOptions): Promise<R>;
  /** Waits until the wrapped resource is ready. */
  ready(options?: AcquireOptions): Promise<void>;
  /** How many handles are out, and how many have expired so far. */
  stats(): { held: number; expired: number };
}

const rules: Rules<LeasedOptions> = { ...commonRules, ttlMs: required(is.positiveDuration), renewOnUse: is.boolean };

class Lease<T> extends WrapperHandle<T> implements LeasedHandle<T>, Expiring {
  declare readonly inner: BaseHandle<T>;
  private readonly lessor: Lessor<T>;
  /** Renewing moves only this. The deadline catches up when it comes due. */
  private expiresAt: number;
  private deadline: Deadline;

  constructor(lessor: Lessor<T>, inner: BaseHandle<T>, now: number) {
    super(lessor, inner);
    this.lessor = lessor;
    this.expiresAt = now + lessor.ttlMs;
    this.deadline = lessor.context.background.add(this.expiresAt, this);
  }

  renew(): void {
    void this.value;
    this.expiresAt = this.lessor.context.clock.now() + this.lessor.ttlMs;
  }

  expire(): void {
    this.checkExpiry();
    if (!this.ended) this.deadline = this.lessor.context.background.add(this.expiresAt, this);
  }

  override checkExpiry(): void {
    if (this.lessor.context.clock.now() >= this.expiresAt) this.lapse();
    else this.inner.checkExpiry();
  }

  protected override read(): T {
    const now = this.lessor.context.clock.now();
    if (now >= this.expiresAt) throw this.lapse();
    if (this.lessor.renewOnUse) this.expiresAt = now + this.lessor.ttlMs;
    return this.inner.value;
  }

  protected override returnToSource(reusable: boolean, cause: unknown): Promise<void> {
    this.lessor.context.background.cancel(this.deadline);
    return super.returnToSource(reusable, cause);
  }

  /** Discards rather than releases, since the holder may have kept a reference to the value. */
  private lapse(): LeaseholdError {
    const { context, ttlMs } = this.lessor;
    const message = `took back a value whose lease was not renewed for ${ttlMs} ms. Release it sooner, call renew(), or raise ttlMs.`;
    const error = new LeaseholdError('LEASE_LOST', `${context.label} ${message}`);
    if (this.ended || this.revokedBy !== undefined) return error;
    this.lessor.expired++;
    this.revoke(error);
    context.log('warn', 'lease-expired', message, { ttlMs });
    return error;
  }
}

class Lessor<T> extends Wrapper<T, Lease<T>> implements Leased<T>, HandleWrapper<T> {
  readonly ttlMs: number;
  readonly renewOnUse: boolean;
  expired = 0;
  readonly #source: InnerResource<T>;
  readonly #queue: WrappingQueue<T> | undefined;
  readonly #lease = (inner: BaseHandle<T>): Lease<T> => new Lease(this, inner, this.context.clock.now());

  constructor(context: Context, source: InnerResource<T>, options: LeasedOptions) {
    super(context, [source]);
    this.#source = source;
    // Its `now` starts our leases, so it must come from our clock.
    this.#queue = source.wrappingQueue?.clock === context.clock ? source.wrappingQueue : undefined;
    this.ttlMs = options.ttlMs;
    this.renewOnUse = options.renewOnUse ?? true;
  }

  acquire(options?: AcquireOptions): Promise<Lease<T>> {
    const refusal = this.rejectionFor(options);
    if (refusal !== undefined) return refusal;
    if (this.#queue === undefined) return this.forward(this.#source, options, this.#lease);
    return this.#queue.acquireWrapped(this, options) as Promise<Lease<T>>;
  }

  wrap(inner: BaseHandle<T>, now: number): Lease<T> {
    const lease = new Lease(this, inner, now);
    lease.attach();
    return lease;
  }

  override rejectWaiters(reason: unknown): void {
    this.#queue?.rejectWaitersOf(this, reason);
    super.rejectWaiters(reason);
  }

  stats(): { held: number; expired: number } {
    return { held: this.handles.size, expired: this.expired };
  }
}

/** Makes handles expire after `ttlMs` unless renewed. Expiry aborts the handle's signal and discards the value. */
export function leased<T>(source: Source<T>, options: LeasedOptions): Leased<T> {
  const context = new Context('leased', options, rules);
  return new Lessor(context, adopt(source, context), options);
}
