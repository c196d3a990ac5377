import { Context } from '../../../core/context.js';
import { LeaseholdError } from '../../../core/errors.js';
import { Strategy } from '../../../core/strategies/strategy.js';
import { checkOptions, is, type Rules, required, wholeNumber } from '../../../core/support/options.js';
import type { AcquireOptions } from '../../../core/types.js';
import type { Claim } from '../../store/store.js';
import { type StoreUserOptions, storable, storeUserRules } from '../../store/store-client.js';
import { checkText, escapeKey, LONGEST_KEY } from '../../store/text.js';
import { type Claimant, type Counter, Desk, stopAll } from './claim-sender.js';
import type { Holder } from './lease-handle.js';
import { LeaseWaiter } from './lease-waiter.js';
import type { Grant, Lease, LeaseOptions, Leases, LeasesEvents, LeasesStats } from './types.js';

/** Options of `leases`. */
export type LeasesOptions = StoreUserOptions;

const leaseRules: Rules<LeaseOptions> = { ttlMs: required(is.positiveDuration), permits: wholeNumber(1) };

/** A waiter that has died holds up the line for this long, or for three polls, but never for more than `ttlMs`. */
const WAITING_TTL_MS = 5000;

/** The desk knows only its waiters and holders, so one that has none is garbage like any other object. */
class LeaseOfKey extends Strategy<Grant, Holder> implements Lease, Counter {
  readonly desk: Desk;
  readonly key: string;
  readonly #terms: Omit<Claim, 'id' | 'mode'>;
  #claimants = 0;
  #vacating = 0;
  #forced = false;

  constructor(desk: Desk, key: string, options: LeaseOptions) {
    super(desk.context);
    this.desk = desk;
    this.key = key;
    const ttlMs = storable(options.ttlMs);
    const waitingTtlMs = Math.min(ttlMs, storable(Math.max(WAITING_TTL_MS, 3 * desk.pollMs)));
    this.#terms = { key: escapeKey(key), permits: options.permits ?? 1, ttlMs, waitingTtlMs };
  }

  acquire(options?: AcquireOptions): Promise<Holder> {
    return this.#apply('wait', options) as Promise<Holder>;
  }

  tryAcquire(options?: AcquireOptions): Promise<Holder | undefined> {
    return this.#apply('try', options);
  }

  override ready(options?: AcquireOptions): Promise<void> {
    return this.rejectionFor(options) ?? this.desk.ready(options);
  }

  override closedError(): LeaseholdError {
    return new LeaseholdError(
      'CLOSED',
      `${this.context.label}: this resource for ${JSON.stringify(this.key)} is closed.`,
    );
  }

  enter(claimant: Claimant): void {
    this.#claimants++;
    this.desk.claimants.push(claimant.link);
  }

  exit(claimant: Claimant, ending?: Promise<unknown>): void {
    this.#claimants--;
    this.desk.claimants.remove(claimant.link);
    this.track(ending);
    this.desk.checkDrained();
  }

  vacating(ending: Promise<unknown>): void {
    this.#vacating++;
    this.desk.track(ending);
    void ending.then(() => {
      this.#vacating--;
      this.checkDrained();
    });
  }

  protected get drained(): boolean {
    return this.#claimants === 0 && (this.#vacating === 0 || this.#forced);
  }

  protected stop(reason: LeaseholdError): void {
    stopAll(this.#own(), reason);
    this.track(this.desk.hangUp());
  }

  protected force(reason: LeaseholdError): void {
    this.#forced = true;
    this.desk.takeBack(this.#own(), reason);
  }

  #own(): Claimant[] {
    return this.#claimants === 0 ? [] : this.desk.claimants.toArray().filter(({ counter }) => counter === this);
  }

  #apply(mode: Claim['mode'], options: AcquireOptions | undefined): Promise<Holder | undefined> {
    const refusal = this.desk.closed ? Promise.reject(this.desk.closedError()) : this.rejectionFor(options);
    if (refusal !== undefined) return refusal;
    const { key, permits, ttlMs, waitingTtlMs } = this.#terms;
    return new LeaseWaiter(this, { key, id: this.desk.newId(), permits, mode, ttlMs, waitingTtlMs }, options).outcome;
  }
}

class LeaseDesk extends Desk implements Leases {
  of(key: string, options: LeaseOptions): Lease {
    checkText(this.context.label, 'the key', key, LONGEST_KEY);
    checkOptions(this.context.label, options, leaseRules);
    return new LeaseOfKey(this, key, options);
  }

  /** Renewing an id that is in no line changes nothing, and needs all that an acquire does. */
  override async ready(options?: AcquireOptions): Promise<void> {
    const claim: Claim = { key: '%ready', id: this.newId(), permits: 1, mode: 'renew', ttlMs: 1, waitingTtlMs: 1 };
    await this.ask((store, call) => store.claim(claim, call), options);
  }

  stats(): LeasesStats {
    return { ...this.counts, totals: { ...this.counts.totals } };
  }

  on<Name extends keyof LeasesEvents>(name: Name, listener: (event: LeasesEvents[Name]) => unknown): () => void {
    return this.events.on(name, listener);
  }
}

/** Locks, semaphores and leadership between the processes that share `options.store`, with fencing tokens. */
export function leases(options: LeasesOptions = {}): Leases {
  return new LeaseDesk(new Context('leases', options, storeUserRules), options);
}
