import { LeaseholdError, rootCause } from '../../../core/errors.js';
import { BaseHandle } from '../../../core/handles/base-handle.js';
import type { Lock } from '../../../core/handles/late-work.js';
import { DONE } from '../../../core/support/async.js';
import { Link } from '../../../core/support/list.js';
import { describe } from '../../../core/support/redact.js';
import type { Deadline, Expiring } from '../../../core/time/deadlines.js';
import { type Beating, Heartbeat } from '../../store/heartbeat.js';
import type { Claim } from '../../store/store.js';
import { LONGEST_PAUSE_MS, SHORTEST_TRY_MS } from '../../store/store-client.js';
import type { Claimant, Counter } from './claim-sender.js';
import type { Grant } from './types.js';

/** The part of `ttlMs` that the holder counts on. The rest is for clocks that drift and timers that run late. */
const TRUSTED = 0.9;

/** A granted lease. Its deadline counts from when a request was sent, which is before the store's count starts. */
export class Holder extends BaseHandle<Grant> implements Claimant, Beating, Expiring, Lock {
  readonly link: Link<Claimant> = new Link(this);
  readonly counter: Counter;
  private readonly claim: Claim;
  private readonly grant: Grant;
  private readonly heartbeat: Heartbeat;
  private readonly since: number;
  private trustedUntil: number;
  /** Set by the first renewal, which most leases never reach. */
  private deadline: Deadline | undefined = undefined;
  private failure: unknown = undefined;
  /** How many pieces of work go on although their values were taken away, and why the last one's was. */
  private overruns = 0;
  private takenFor: LeaseholdError | undefined = undefined;
  /** It has ended, but its place stays in the store until the overruns do. */
  private withheld = false;

  constructor(counter: Counter, claim: Claim, token: bigint, sentAt: number, now: number) {
    super(undefined);
    const { context, counts } = counter.desk;
    this.counter = counter;
    this.claim = claim;
    this.grant = Object.freeze({ key: counter.key, token });
    this.since = now;
    this.trustedUntil = sentAt + claim.ttlMs * TRUSTED;
    this.heartbeat = new Heartbeat(context, this);
    this.heartbeat.after(sentAt + claim.ttlMs / 3 - now);
    counts.held++;
    counter.enter(this);
  }

  async beat(): Promise<number> {
    const { desk } = this.counter;
    const { clock, hookTimeoutMs } = desk.context;
    const sentAt = clock.now();
    this.checkExpiry();
    if (this.heartbeat.stopped) return Infinity;
    this.deadline ??= desk.context.background.add(this.trustedUntil, this);
    const timeoutMs = Math.min(Math.max((this.trustedUntil - sentAt) / 2, SHORTEST_TRY_MS), hookTimeoutMs);
    const standing = await desk.call((store, call) => store.claim({ ...this.claim, mode: 'renew' }, call), timeoutMs);
    // A loss is final, so an answer that comes after the deadline must not move it.
    this.checkExpiry();
    if (this.heartbeat.stopped) return Infinity;
    this.failure = undefined;
    if (standing.state === 'held' && standing.token === this.grant.token) {
      this.trustedUntil = sentAt + this.claim.ttlMs * TRUSTED;
    } else this.lose('the store no longer has it. The store may have restarted, or its clock may have jumped.');
    return sentAt + this.claim.ttlMs / 3 - clock.now();
  }

  missed(error: unknown): number {
    this.failure = rootCause(error);
    return Math.min(this.claim.ttlMs / 10, LONGEST_PAUSE_MS);
  }

  expire(): void {
    this.checkExpiry();
    if (!this.heartbeat.stopped) this.deadline = this.counter.desk.context.background.add(this.trustedUntil, this);
  }

  override checkExpiry(): void {
    if (this.ended || this.counter.desk.context.clock.now() < this.trustedUntil) return;
    const late = `it was not renewed in time (ttlMs is ${this.claim.ttlMs}).`;
    if (this.failure !== undefined) this.lose(`${late} Last failure: ${describe(this.failure)}`);
    else this.lose(`${late} The store was slow, or the event loop was blocked.`);
  }

  override locks(): Lock[] {
    return [this];
  }

  get hasLateWork(): boolean {
    return this.overruns > 0;
  }

  lateWorkBegan(reason: LeaseholdError): void {
    this.overruns++;
    this.takenFor = reason;
  }

  lateWorkEnded(): void {
    if (--this.overruns > 0 || !this.withheld) return;
    this.withheld = false;
    void this.counter.desk.vacate(this.claim, true);
  }

  override keepAlive(until: Promise<void>): void {
    // By then the release has been sent, so this costs time that is spent waiting anyway.
    process.nextTick(() => this.counter.desk.context.keepAlive(until));
  }

  /** A strategy above that merely keeps the lease, unused, gives it back now. */
  stop(): void {
    this.retire();
  }

  force(reason: LeaseholdError): void {
    this.cease(reason);
  }

  protected override read(): Grant {
    this.checkExpiry();
    if (this.revokedBy !== undefined) throw this.revokedBy;
    return this.grant;
  }

  protected returnValue(): Promise<void> {
    this.withheld = this.hasLateWork;
    const ending = this.withheld ? DONE : this.counter.desk.vacate(this.claim, true);
    this.cease(this.withheld ? this.takenFor : undefined, ending);
    return ending;
  }

  private lose(why: string): void {
    if (this.revokedBy?.code === 'LEASE_LOST') return;
    const { context } = this.counter.desk;
    const { key } = this.grant;
    const message = `lost its lease on ${JSON.stringify(key)}: ${why}`;
    const error = new LeaseholdError('LEASE_LOST', `${context.label} ${message}`, { cause: this.failure });
    // Work that went on after a forced close has now outlived the lease too, and `use` must say so.
    if (this.revokedBy !== undefined) this.revokedBy = error;
    else {
      this.cease(error);
      context.log('warn', 'lease-lost', message, { key, err: this.failure });
    }
  }

  /** Stops renewing and counting. With an `error`, the place stays in the store until the work ends or it lapses. */
  private cease(error: LeaseholdError | undefined, ending?: Promise<void>): void {
    if (this.heartbeat.stopped) return;
    const { context, counts, events } = this.counter.desk;
    void this.heartbeat.stop();
    if (this.deadline !== undefined) context.background.cancel(this.deadline);
    counts.held--;
    counts.totals[error === undefined ? 'released' : 'lost']++;
    if (error !== undefined) this.markRevoked(error);
    this.counter.exit(this, ending);
    if (!events.active) return;
    const event = { ...this.grant, heldMs: context.clock.now() - this.since };
    if (error === undefined) events.emit('released', event);
    else events.emit('lost', { ...event, error });
  }
}
