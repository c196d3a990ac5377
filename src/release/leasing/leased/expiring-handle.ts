import { LeaseholdError } from '../../../core/errors.js';
import type { BaseHandle } from '../../../core/handles/base-handle.js';
import { type Wrapper, WrapperHandle } from '../../../core/strategies/wrapper.js';
import type { Events } from '../../../core/support/events.js';
import type { Deadline, Expiring } from '../../../core/time/deadlines.js';
import type { LeasedEvents, LeasedHandle, LeasedStats } from './types.js';

/** What a handle needs of the `leased` that made it. */
export interface ExpiringHandleOwner<T> extends Wrapper<T> {
  readonly ttlMs: number;
  readonly renewOnUse: boolean;
  readonly events: Events<LeasedEvents>;
  readonly totals: LeasedStats['totals'];
}

/** A handle that revokes itself when it has not been renewed for `ttlMs`. */
export class ExpiringHandle<T> extends WrapperHandle<T> implements LeasedHandle<T>, Expiring {
  declare readonly inner: BaseHandle<T>;
  private readonly owner: ExpiringHandleOwner<T>;
  private readonly since: number;
  /** Renewing moves only this, which is cheaper than moving the deadline. `expire` sets that again if it came early. */
  private expiresAt: number;
  private deadline: Deadline;
  private expired = false;

  constructor(owner: ExpiringHandleOwner<T>, inner: BaseHandle<T>, now: number) {
    super(owner, inner);
    this.owner = owner;
    this.since = now;
    this.expiresAt = now + owner.ttlMs;
    this.deadline = owner.context.background.add(this.expiresAt, this);
  }

  renew(): void {
    // Reading throws if the handle has expired or ended.
    void this.value;
    this.expiresAt = this.owner.context.clock.now() + this.owner.ttlMs;
  }

  override noteUse(): void {
    const now = this.owner.context.clock.now();
    if (this.owner.renewOnUse && now < this.expiresAt) this.expiresAt = now + this.owner.ttlMs;
    super.noteUse();
  }

  expire(): void {
    this.checkExpiry();
    if (!this.ended) this.deadline = this.owner.context.background.add(this.expiresAt, this);
  }

  override checkExpiry(): void {
    if (this.owner.context.clock.now() >= this.expiresAt) this.revokeAsExpired();
    else this.inner.checkExpiry();
  }

  protected override read(): T {
    const now = this.owner.context.clock.now();
    if (now >= this.expiresAt) throw this.revokeAsExpired();
    if (this.owner.renewOnUse) this.expiresAt = now + this.owner.ttlMs;
    return this.inner.value;
  }

  protected override returnToSource(reusable: boolean, cause: unknown): Promise<void> {
    const { context, events, totals } = this.owner;
    context.background.cancel(this.deadline);
    if (!this.expired) totals.released++;
    // Before the value goes back, or the next holder's `acquired` would come first.
    if (events.active) {
      const heldMs = context.clock.now() - this.since;
      if (this.expired) events.emit('expired', { heldMs, error: cause });
      else events.emit('released', { heldMs });
    }
    return super.returnToSource(reusable, cause);
  }

  /** The value is discarded rather than released, since the holder may have kept a reference to it. */
  private revokeAsExpired(): LeaseholdError {
    const { context, ttlMs, totals } = this.owner;
    const message = `took back a value whose lease was not renewed for ${ttlMs} ms. Release it sooner, call renew(), or raise ttlMs.`;
    const error = new LeaseholdError('LEASE_LOST', `${context.label} ${message}`);
    if (this.ended || this.revokedBy !== undefined) return error;
    this.expired = true;
    totals.expired++;
    this.revoke(error);
    context.log('warn', 'lease-expired', message, { ttlMs });
    return error;
  }
}
