import { LeaseholdError } from '../../../core/errors.js';
import type { Component } from '../../../core/strategies/component.js';
import { Strategy } from '../../../core/strategies/strategy.js';
import { INSPECT, type InspectArguments, summary } from '../../../core/support/inspect.js';
import type { AcquireOptions } from '../../../core/types.js';
import type { Claim } from '../../store/store.js';
import { storeTtl } from '../../store/store-client.js';
import { escapeKey } from '../../store/text.js';
import type { LeaseHandle } from './lease-handle.js';
import { LeaseWaiter } from './lease-waiter.js';
import { type Claimant, type ClaimantOwner, type LeasesState, stopAll } from './state.js';
import type { Grant, Lease, LeaseOptions } from './types.js';

/** A waiter that has died holds up the queue for this long, or for three polls, but never for more than `ttlMs`. */
const WAITING_TTL_MS = 5000;

/** The resource for one key. Only its waiters and holders refer to it, so an unused one needs no `close`. */
export class KeyLease extends Strategy<Grant, LeaseHandle> implements Lease, ClaimantOwner {
  readonly state: LeasesState;
  readonly key: string;
  readonly ttlMs: number;
  readonly minHoldMs: number;
  readonly #manager: Component;
  readonly #terms: Omit<Claim, 'id' | 'mode'>;
  #claimants = 0;
  #trackedUntilDeadline = 0;
  #forced = false;

  constructor(manager: Component, state: LeasesState, key: string, options: LeaseOptions) {
    super(manager.context);
    this.#manager = manager;
    this.state = state;
    this.key = key;
    const ttlMs = storeTtl(options.ttlMs);
    const waitingTtlMs = Math.min(ttlMs, storeTtl(Math.max(WAITING_TTL_MS, 3 * state.store.pollMs)));
    this.ttlMs = ttlMs;
    this.minHoldMs = storeTtl(options.minHoldMs ?? 0);
    // The grant itself covers `minHoldMs`, since its holder may never reach the store again.
    const grantTtlMs = Math.max(ttlMs, this.minHoldMs);
    this.#terms = { key: escapeKey(key), permits: options.permits ?? 1, ttlMs: grantTtlMs, waitingTtlMs };
  }

  acquire(options?: AcquireOptions): Promise<LeaseHandle> {
    return this.#acquire('wait', options) as Promise<LeaseHandle>;
  }

  tryAcquire(options?: AcquireOptions): Promise<LeaseHandle | undefined> {
    return this.#acquire('try', options);
  }

  override ready(options?: AcquireOptions): Promise<void> {
    return this.rejectionFor(options) ?? this.#manager.ready(options);
  }

  override [INSPECT](...args: InspectArguments): string {
    return summary(this.context.label, { key: this.key, claimants: this.#claimants }, args);
  }

  override closedError(): LeaseholdError {
    const message = `${this.context.label}: this resource for ${JSON.stringify(this.key)} is closed.`;
    return new LeaseholdError('CLOSED', message);
  }

  addClaimant(claimant: Claimant): void {
    this.#claimants++;
    this.state.claimants.push(claimant.link);
  }

  removeClaimant(claimant: Claimant, releasing?: Promise<unknown>): void {
    this.#claimants--;
    this.state.claimants.remove(claimant.link);
    if (releasing !== undefined && (this.closed || this.#manager.closed)) this.#waitUntilDeadline(releasing);
    else this.track(releasing);
    this.#manager.checkDrained();
  }

  trackWaiterRelease(releasing: Promise<unknown>): void {
    this.#manager.track(releasing);
    this.#waitUntilDeadline(releasing);
  }

  protected get drained(): boolean {
    return this.#claimants === 0 && (this.#trackedUntilDeadline === 0 || this.#forced);
  }

  protected stop(reason: LeaseholdError): void {
    stopAll(this.#ownClaimants(), reason);
    const unsubscribing = this.state.store.subscription.closeIfUnused();
    if (unsubscribing !== undefined) this.#waitUntilDeadline(unsubscribing);
  }

  protected force(reason: LeaseholdError): void {
    this.#forced = true;
    const holders = this.#ownClaimants();
    for (const holder of holders) holder.force?.(reason);
    if (holders.length > 0) this.reportForced(holders.length);
  }

  #waitUntilDeadline(work: Promise<unknown>): void {
    this.#trackedUntilDeadline++;
    void work.then(() => {
      this.#trackedUntilDeadline--;
      this.checkDrained();
    });
  }

  #ownClaimants(): Claimant[] {
    return this.#claimants === 0 ? [] : this.state.claimants.toArray().filter(({ owner }) => owner === this);
  }

  #acquire(mode: Claim['mode'], options: AcquireOptions | undefined): Promise<LeaseHandle | undefined> {
    const rejection = this.#manager.closed ? Promise.reject(this.#manager.closedError()) : this.rejectionFor(options);
    if (rejection !== undefined) return rejection;
    const { key, permits, ttlMs, waitingTtlMs } = this.#terms;
    const claim = { key, id: this.state.store.newId(), permits, mode, ttlMs, waitingTtlMs };
    return new LeaseWaiter(this, claim, options).outcome;
  }
}
