import { LeaseholdError } from '../../../core/errors.js';
import { ignore } from '../../../core/support/async.js';
import { Link } from '../../../core/support/list.js';
import type { AcquireOptions } from '../../../core/types.js';
import { callerBounds } from '../../../core/waiting/acquire-context.js';
import type { Semaphore } from '../../../core/waiting/semaphore.js';
import { waitOrAbort } from '../../../core/waiting/wait-or-abort.js';
import { Heartbeat, type HeartbeatTask, LONGEST_PAUSE_MS } from '../../store/heartbeat.js';
import type { Claim, ClaimResult } from '../../store/store.js';
import { isRefusal } from '../../store/store-client.js';
import type { Subscriber } from '../../store/subscription.js';
import type { BacklogWaiter } from './backlogs.js';
import { LeaseHandle } from './lease-handle.js';
import type { Claimant, ClaimantOwner } from './state.js';

/**
 * One acquire, from its call until it has a handle or has given up. It repeats one claim under one id, so a lost reply
 * costs neither its position nor a permit. Only the answer to a claim grants the lease, never an announcement.
 */
export class LeaseWaiter implements BacklogWaiter, Claimant, HeartbeatTask, Subscriber {
  readonly outcome: Promise<LeaseHandle | undefined>;
  readonly link: Link<Claimant> = new Link(this);
  readonly owner: ClaimantOwner;
  readonly #claim: Claim;
  readonly #heartbeat: Heartbeat;
  readonly #since: number;
  #resolve: (handle: LeaseHandle | undefined) => void = ignore;
  #reject: (error: unknown) => void = ignore;
  #handle: LeaseHandle | undefined;
  /** Whether the store may have an entry under this id. */
  #sent = false;
  /** Whether its next claim may well be granted, and so should go ahead of others' polls. */
  #urgent = false;
  /** Set while it waits for a permit to call the store. Calling it without a semaphore ends that wait. */
  #onPermit: ((semaphore?: Semaphore) => void) | undefined;
  #subscribed = false;
  /** Why the last grant was not used, for the message of a timeout. */
  #tooSlow: Error | undefined;

  constructor(owner: ClaimantOwner, claim: Claim, options: AcquireOptions | undefined) {
    const { context, store, stats, backlogs } = owner.state;
    this.owner = owner;
    this.#claim = claim;
    this.#heartbeat = new Heartbeat(context, this);
    this.#since = context.clock.now();
    const answer = new Promise<LeaseHandle | undefined>((resolve, reject) => {
      this.#resolve = resolve;
      this.#reject = reject;
    });
    // The claim goes first, so that setting up the wait need not delay it.
    stats.waiting++;
    owner.addClaimant(this);
    if (claim.mode === 'wait') backlogs.add(claim.key, this);
    else this.start(false);
    const { cancellation, timeout } = callerBounds(
      context,
      (ms) => this.#timedOut(ms),
      options,
      store.acquireTimeoutMs,
    );
    this.outcome = waitOrAbort(answer, { cancellation, timeout, onGiveUp: () => this.#callerGaveUp() });
  }

  start(behindOthers: boolean): void {
    // An announcement can overtake the answer that says to wait for it, so subscribe before the claim. If the
    // subscription is not open yet there is no need: opening it wakes every subscriber.
    if (this.#claim.mode === 'wait' && this.owner.state.store.subscription.isOpen) this.#subscribe();
    this.#urgent = !behindOthers;
    this.#heartbeat.wake();
  }

  wake(): void {
    const { urgent, routine } = this.owner.state.sender;
    this.#urgent = true;
    if (this.#onPermit === undefined) this.#heartbeat.wake();
    else if (routine.dequeue(this.#onPermit)) urgent.enqueue(this.#onPermit);
  }

  async beat(): Promise<number> {
    const { context, sender } = this.owner.state;
    const wanted = this.#urgent ? sender.urgent : sender.routine;
    const semaphore = wanted.tryAcquire() ? wanted : await this.#waitForPermit(wanted);
    const sentAt = context.clock.now();
    let result: ClaimResult;
    this.#onPermit = undefined;
    this.#urgent = false;
    try {
      if (this.#heartbeat.stopped) return Infinity;
      this.#sent = true;
      result = await sender.claim(this.#claim);
    } finally {
      semaphore?.release();
    }
    return this.#heartbeat.stopped ? Infinity : this.#handleResult(result, sentAt, context.clock.now());
  }

  beatFailed(error: unknown): number {
    if (isRefusal(error)) this.stop(error);
    return Math.min(this.#claim.waitingTtlMs / 3, LONGEST_PAUSE_MS);
  }

  stop(reason: unknown): void {
    this.#reject(reason);
    this.#leaveQueue();
  }

  /** Gives the time until the next claim. */
  #handleResult(result: ClaimResult, sentAt: number, now: number): number {
    const { mode } = this.#claim;
    const { ttlMs } = this.owner;
    this.#tooSlow = undefined;
    if (result.state === 'waiting') return this.#keepWaiting(result.retryMs);
    // Too little of such a lease is left to hand it out. Claiming again extends it.
    if (result.state === 'held' && now - sentAt > ttlMs / 2) {
      this.#tooSlow = new Error(`The store took ${Math.round(now - sentAt)} ms to answer, and ttlMs is ${ttlMs}.`);
      return 0;
    }
    // Its entry expired as soon as it was made.
    if (result.state === 'absent' && mode === 'wait') return 1;
    void this.#heartbeat.stop();
    if (result.state === 'held') this.#grant(result.token, sentAt, now);
    else {
      if (result.state === 'absent') this.#resolve(undefined);
      else this.#reject(this.#conflictError(result.permits));
      this.#end();
    }
    return Infinity;
  }

  #keepWaiting(retryMs: number): number {
    const { store, backlogs } = this.owner.state;
    // Another waiter opened the subscription while this claim was in flight, so its announcement may have gone by.
    const mayHaveMissed = !this.#subscribed && store.subscription.isOpen;
    this.#subscribe();
    this.#urgent ||= mayHaveMissed;
    backlogs.markQueued(this.#claim.key, this);
    return mayHaveMissed ? 0 : Math.min(Math.max(retryMs, 1), store.pollMs, this.#claim.waitingTtlMs / 3);
  }

  #grant(token: bigint, sentAt: number, now: number): void {
    const { stats, events } = this.owner.state;
    this.#handle = new LeaseHandle(this.owner, this.#claim, token, sentAt, now);
    this.#resolve(this.#handle);
    this.#end();
    stats.totals.acquired++;
    if (events.active) events.emit('acquired', { key: this.owner.key, token, waitMs: now - this.#since });
  }

  #callerGaveUp(): void {
    // An abort in the same turn as the grant means that the handle never reaches the caller.
    this.#handle?.releaseUnused();
    this.#leaveQueue();
  }

  #leaveQueue(): void {
    if (this.#heartbeat.stopped) return;
    const { sender } = this.owner.state;
    const inFlight = this.#heartbeat.stop();
    const onPermit = this.#onPermit;
    if (onPermit !== undefined && (sender.routine.dequeue(onPermit) || sender.urgent.dequeue(onPermit))) onPermit();
    const release = (answered: boolean) =>
      answered ? sender.release(this.#claim, false) : sender.releaseInBackground(this.#claim, false);
    // The release waits for a claim in flight, which could otherwise arrive after it and make the entry again.
    if (this.#sent) this.owner.trackWaiterRelease(inFlight?.then(release) ?? sender.release(this.#claim, false));
    this.#end();
  }

  #timedOut(timeoutMs: number): LeaseholdError {
    const { key, state } = this.owner;
    const { held, waiting, totals } = state.stats;
    const counts = `permits is ${this.#claim.permits}; over all keys, this process has ${held} held and ${waiting} waiting`;
    const message = `got no lease on ${JSON.stringify(key)} within ${timeoutMs} ms (${counts}).`;
    const error = state.store.timeoutError(message, state.store.failure ?? this.#tooSlow);
    totals.timedOut++;
    state.events.emit('timedOut', { key, waitMs: timeoutMs });
    return error;
  }

  #conflictError(permitsInUse: number): LeaseholdError {
    const { key, state } = this.owner;
    const message = `permits is ${this.#claim.permits}, but it must be ${permitsInUse}, as for those who now use ${JSON.stringify(key)}.`;
    return new LeaseholdError('INVALID_OPTION', `${state.context.label}: ${message}`);
  }

  /** Gives the semaphore that granted the permit, since `wake` may move the wait from one to the other. */
  #waitForPermit(semaphore: Semaphore): Promise<Semaphore | undefined> {
    return new Promise((resolve) => {
      this.#onPermit = resolve;
      semaphore.enqueue(resolve);
    });
  }

  #subscribe(): void {
    if (!this.#subscribed) this.owner.state.store.subscription.add(this.#claim.id, this);
    this.#subscribed = true;
  }

  #end(): void {
    const { stats, store, backlogs } = this.owner.state;
    stats.waiting--;
    if (this.#subscribed) store.subscription.remove(this.#claim.id, this);
    this.owner.removeClaimant(this);
    if (this.#claim.mode === 'wait') backlogs.remove(this.#claim.key, this);
  }
}
