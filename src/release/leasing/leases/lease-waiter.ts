import { LeaseholdError } from '../../../core/errors.js';
import { Link } from '../../../core/support/list.js';
import type { AcquireOptions } from '../../../core/types.js';
import type { Semaphore } from '../../../core/waiting/semaphore.js';
import { type QueueOwner, type Waiter, WaitQueue } from '../../../core/waiting/wait-queue.js';
import { type Beating, Heartbeat } from '../../store/heartbeat.js';
import type { Claim, Standing } from '../../store/store.js';
import { isRefusal, LONGEST_PAUSE_MS, type Sleeper } from '../../store/store-client.js';
import type { Applicant, Claimant, Counter } from './claim-sender.js';
import { Holder } from './lease-handle.js';

type Outcome = Holder | undefined;

/**
 * One acquire, from its call until it has a holder or has left. It repeats one claim under one id, so a reply that
 * was lost costs neither its place nor a permit, and a grant is only ever learnt from a claim's own answer.
 */
export class LeaseWaiter implements Applicant, Claimant, Beating, Sleeper, QueueOwner<Outcome> {
  readonly outcome: Promise<Outcome>;
  readonly link: Link<Claimant> = new Link(this);
  readonly counter: Counter;
  readonly #claim: Claim;
  readonly #caller: WaitQueue<Outcome>;
  readonly #heartbeat: Heartbeat;
  /** Whether the store may have a place under this id. */
  #sent = false;
  /** Whether its next claim may well be granted. */
  #hopeful = false;
  /** Set while it waits for room in a lane. Without a lane, it ends that wait. */
  #turn: ((lane?: Semaphore) => void) | undefined;
  #listening = false;
  #tooSlow: Error | undefined;

  constructor(counter: Counter, claim: Claim, options: AcquireOptions | undefined) {
    const { desk } = counter;
    this.counter = counter;
    this.#claim = claim;
    this.#heartbeat = new Heartbeat(desk.context, this);
    this.#caller = new WaitQueue(desk.context, desk.acquireTimeoutMs, this);
    this.outcome = this.#caller.add(options);
    desk.counts.waiting++;
    counter.enter(this);
    if (claim.mode === 'wait') desk.arrived(claim.key, this);
    else this.join(false);
  }

  join(crowded: boolean): void {
    // An announcement can overtake the answer that says to wait for it. A new subscription wakes all by itself.
    if (this.#claim.mode === 'wait' && this.counter.desk.listening) this.#listen();
    this.#hopeful = !crowded;
    this.#heartbeat.wake();
  }

  wake(): void {
    const { express, routine } = this.counter.desk;
    this.#hopeful = true;
    if (this.#turn === undefined) this.#heartbeat.wake();
    else if (routine.dequeue(this.#turn)) express.enqueue(this.#turn);
  }

  async beat(): Promise<number> {
    const { desk } = this.counter;
    const { clock } = desk.context;
    const wanted = this.#hopeful ? desk.express : desk.routine;
    const lane = wanted.tryAcquire() ? wanted : await this.#queueFor(wanted);
    const sentAt = clock.now();
    let standing: Standing;
    this.#turn = undefined;
    this.#hopeful = false;
    try {
      if (this.#heartbeat.stopped) return Infinity;
      this.#sent = true;
      standing = await desk.call((store, options) => store.claim(this.#claim, options));
    } catch (error) {
      if (!isRefusal(error)) desk.unanswered.add(this.#claim);
      throw error;
    } finally {
      lane?.release();
    }
    return this.#heartbeat.stopped ? Infinity : this.#consider(standing, sentAt, clock.now());
  }

  missed(error: unknown): number {
    if (isRefusal(error)) this.stop(error);
    return Math.min(this.#claim.waitingTtlMs / 3, LONGEST_PAUSE_MS);
  }

  timedOut({ timeoutMs }: Waiter<Outcome>): unknown {
    const { desk, key } = this.counter;
    const { held, waiting } = desk.counts;
    const counts = `permits is ${this.#claim.permits}; over all keys, this process has ${held} held and ${waiting} waiting`;
    const message = `got no lease on ${JSON.stringify(key)} within ${timeoutMs} ms (${counts}).`;
    const error = desk.timeout(message, desk.failure ?? this.#tooSlow);
    desk.counts.totals.timedOut++;
    desk.events.emit('timedOut', { key, waitMs: timeoutMs });
    return error;
  }

  gaveUp(): void {
    if (this.#heartbeat.stopped) return;
    const { desk } = this.counter;
    // The release follows the claim that is under way, which would otherwise take the place again behind it.
    const running = this.#heartbeat.stop();
    const turn = this.#turn;
    if (turn !== undefined && (desk.routine.dequeue(turn) || desk.express.dequeue(turn))) turn();
    const vacate = (answered: boolean) => (answered ? desk.vacate(this.#claim) : desk.keepVacating(this.#claim));
    if (this.#sent) this.counter.vacating(running?.then(vacate) ?? desk.vacate(this.#claim));
    this.#end();
  }

  stop(reason: unknown): void {
    this.#caller.rejectAll(reason);
    this.gaveUp();
  }

  force(): void {}

  #consider(standing: Standing, sentAt: number, now: number): number {
    const { desk, key } = this.counter;
    const { ttlMs, waitingTtlMs, permits } = this.#claim;
    this.#tooSlow = undefined;
    if (standing.state === 'waiting') {
      const known = this.#listening || !desk.listening;
      this.#listen();
      this.#hopeful ||= !known;
      desk.placed(this.#claim.key, this);
      return known ? Math.min(Math.max(standing.retryMs, 1), desk.pollMs, waitingTtlMs / 3) : 0;
    }
    if (standing.state === 'held' && now - sentAt > ttlMs / 2) {
      this.#tooSlow = new Error(`The store took ${Math.round(now - sentAt)} ms to answer, and ttlMs is ${ttlMs}.`);
      return 0;
    }
    // Its place lapsed as soon as it was made.
    if (standing.state === 'absent' && this.#claim.mode === 'wait') return 1;
    const caller = this.#caller.shift() as Waiter<Outcome>;
    void this.#heartbeat.stop();
    if (standing.state === 'held') caller.resolve(new Holder(this.counter, this.#claim, standing.token, sentAt, now));
    else if (standing.state === 'absent') caller.resolve(undefined);
    else {
      const message = `permits is ${permits}, but it must be ${standing.permits}, as for those who now use ${JSON.stringify(key)}.`;
      caller.reject(new LeaseholdError('INVALID_OPTION', `${desk.context.label}: ${message}`));
    }
    this.#end();
    if (standing.state === 'held') {
      desk.counts.totals.acquired++;
      if (desk.events.active) desk.events.emit('acquired', { key, token: standing.token, waitMs: now - caller.since });
    }
    return Infinity;
  }

  #queueFor(lane: Semaphore): Promise<Semaphore | undefined> {
    return new Promise((turn) => {
      this.#turn = turn;
      lane.enqueue(turn);
    });
  }

  #listen(): void {
    if (!this.#listening) this.counter.desk.listen(this.#claim.id, this);
    this.#listening = true;
  }

  #end(): void {
    const { desk } = this.counter;
    desk.counts.waiting--;
    if (this.#listening) desk.unlisten(this.#claim.id, this);
    this.counter.exit(this);
    if (this.#claim.mode === 'wait') desk.left(this.#claim.key, this);
  }
}
