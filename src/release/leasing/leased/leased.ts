import { Context, commonRules } from '../../../core/context.js';
import type { BaseHandle } from '../../../core/handles/base-handle.js';
import { adopt } from '../../../core/recipes/adopt.js';
import type { HandleWrapper, InnerResource, WrappingQueue } from '../../../core/strategies/strategy.js';
import { Wrapper } from '../../../core/strategies/wrapper.js';
import { detached } from '../../../core/support/detached.js';
import { Events } from '../../../core/support/events.js';
import { is, type Rules, required } from '../../../core/support/options.js';
import type { AcquireOptions, Source } from '../../../core/types.js';
import { ExpiringHandle, type ExpiringHandleOwner } from './expiring-handle.js';
import type { Leased, LeasedEvents, LeasedOptions, LeasedStats } from './types.js';

const rules: Rules<LeasedOptions> = { ...commonRules, ttlMs: required(is.positiveDuration), renewOnUse: is.boolean };

class LeasedResource<T>
  extends Wrapper<T, ExpiringHandle<T>>
  implements Leased<T>, HandleWrapper<T>, ExpiringHandleOwner<T>
{
  readonly ttlMs: number;
  readonly renewOnUse: boolean;
  readonly events: Events<LeasedEvents>;
  readonly totals: LeasedStats['totals'] = { acquired: 0, released: 0, expired: 0 };
  readonly #source: InnerResource<T>;
  readonly #queue: WrappingQueue<T> | undefined;

  constructor(context: Context, source: InnerResource<T>, options: LeasedOptions) {
    super(context, [source]);
    this.#source = source;
    // A lease starts at the time that the queue reports, so the queue is of use only if it has the same clock.
    this.#queue = source.wrappingQueue?.clock === context.clock ? source.wrappingQueue : undefined;
    this.ttlMs = options.ttlMs;
    this.renewOnUse = options.renewOnUse ?? true;
    this.events = new Events(context, ['acquired', 'released', 'expired']);
  }

  acquire(options?: AcquireOptions): Promise<ExpiringHandle<T>> {
    const rejection = this.rejectionFor(options);
    if (rejection !== undefined) return rejection;
    if (this.#queue === undefined) return this.#forward(options);
    return this.#queue.acquireWrapped(this, options) as Promise<ExpiringHandle<T>>;
  }

  wrap(inner: BaseHandle<T>, now: number, askedAt: number): ExpiringHandle<T> {
    const handle = this.#lend(inner, now, askedAt);
    handle.attach();
    return handle;
  }

  override rejectWaiters(reason: unknown): void {
    this.#queue?.rejectWaitersOf(this, reason);
    super.rejectWaiters(reason);
  }

  stats(): LeasedStats {
    const { acquired, released, expired } = this.totals;
    return { held: acquired - released - expired, expired, totals: { acquired, released, expired } };
  }

  on<Name extends keyof LeasedEvents>(name: Name, listener: (event: LeasedEvents[Name]) => unknown): () => void {
    return this.events.on(name, listener);
  }

  #forward(options: AcquireOptions | undefined): Promise<ExpiringHandle<T>> {
    const { clock } = this.context;
    const askedAt = clock.now();
    return this.forward(this.#source, options, (inner) => this.#lend(inner, clock.now(), askedAt));
  }

  #lend(inner: BaseHandle<T>, now: number, askedAt: number): ExpiringHandle<T> {
    const handle = new ExpiringHandle(this, inner, now);
    this.totals.acquired++;
    if (this.events.active) this.#emitAcquired(now - askedAt);
    return handle;
  }

  /** The present async context may be that of whoever released, to which a listener must not attribute this loan. */
  #emitAcquired(waitMs: number): void {
    detached(() => this.events.emit('acquired', { waitMs }));
  }
}

/** Makes handles expire after `ttlMs` unless renewed. Expiry aborts the handle's signal and discards the value. */
export function leased<T>(source: Source<T>, options: LeasedOptions): Leased<T> {
  const context = new Context('leased', options, rules);
  return new LeasedResource(context, adopt(source, context), options);
}
