import type { Context } from '../../../core/context.js';
import type { LeaseholdError } from '../../../core/errors.js';
import { detached } from '../../../core/support/detached.js';
import { Events } from '../../../core/support/events.js';
import { type Link, List } from '../../../core/support/list.js';
import { Semaphore } from '../../../core/waiting/semaphore.js';
import { type Parting, Retries } from '../../store/removal-retries.js';
import type { Claim } from '../../store/store.js';
import { StoreUser, type StoreUserOptions } from '../../store/store-client.js';
import type { LeasesEvents, LeasesStats } from './types.js';

/** The resource through which a lease is acquired. */
export interface Counter {
  readonly desk: Desk;
  readonly key: string;
  enter(claimant: Claimant): void;
  /** `ending` is what a `close` must still wait for. */
  exit(claimant: Claimant, ending?: Promise<unknown>): void;
  /** A waiter's place is being given up. A `close` waits for that only until its deadline. */
  vacating(ending: Promise<unknown>): void;
}

/** A waiter or a holder, as those who close it see it. */
export interface Claimant {
  /** Its place among the desk's claimants. */
  readonly link: Link<Claimant>;
  readonly counter: Counter;
  stop(reason: LeaseholdError): void;
  force(reason: LeaseholdError): void;
}

/** A waiter, as its line sees it. */
export interface Applicant {
  /** Goes to the store; `crowded` if others of this process wait there already. `placed` and `left` must follow. */
  join(crowded: boolean): void;
}

/** Each place costs a call every `pollMs`, so a deeper backlog waits in its own process. */
const MOST_PLACES = 128;

/** This process's waiters for one key. They join the store's line one by one, or a pool could reorder them. */
interface Backlog {
  /** Made on first need: most keys never have two waiters. */
  outside: Set<Applicant> | undefined;
  joining: Applicant | undefined;
  placed: number;
}

/** What the waiters and holders of one `leases` share. */
export class Desk extends StoreUser {
  readonly events: Events<LeasesEvents>;
  readonly counts: LeasesStats = {
    held: 0,
    waiting: 0,
    totals: { acquired: 0, released: 0, lost: 0, timedOut: 0, storeFailed: 0 },
  };
  readonly claimants = new List<Claimant>();
  /** For waiters' calls that may well end a wait: a first claim, one after an announcement, and leaving the line. */
  readonly express = new Semaphore(32);
  /** For their other calls. Holders use neither lane, so no more than both widths are ever ahead of them. */
  readonly routine = new Semaphore(4);
  /** Claims of which a request got no answer, and so may yet arrive. */
  readonly unanswered = new WeakSet<Claim>();
  readonly #backlogs = new Map<string, Backlog>();
  readonly #retries: Retries;

  constructor(context: Context, options: StoreUserOptions) {
    super(context, options);
    this.#retries = new Retries(context);
    this.events = new Events(context, ['acquired', 'released', 'lost', 'timedOut', 'storeFailed']);
  }

  arrived(key: string, applicant: Applicant): void {
    const backlog = this.#backlogs.get(key);
    if (backlog === undefined) {
      this.#backlogs.set(key, { outside: undefined, joining: applicant, placed: 0 });
      applicant.join(false);
    } else {
      backlog.outside = (backlog.outside ?? new Set<Applicant>()).add(applicant);
      this.#advance(key, backlog);
    }
  }

  /** The store has given `applicant` a place to wait in. */
  placed(key: string, applicant: Applicant): void {
    const backlog = this.#backlogs.get(key) as Backlog;
    if (backlog.joining !== applicant) return;
    backlog.joining = undefined;
    backlog.placed++;
    this.#advance(key, backlog);
  }

  left(key: string, applicant: Applicant): void {
    const backlog = this.#backlogs.get(key) as Backlog;
    if (backlog.joining === applicant) backlog.joining = undefined;
    else if (!backlog.outside?.delete(applicant)) backlog.placed--;
    this.#advance(key, backlog);
  }

  /** Gives up a place. The promise covers the first try; others follow until the place would have lapsed anyway. */
  vacate(claim: Claim, held = false): Promise<void> {
    return detached(() =>
      held ? this.#release(claim, true) : this.express.run(() => this.#release(claim, false)),
    ).then(
      () => {
        if (this.unanswered.has(claim)) this.#retries.add(this.#parting(claim, held), true);
      },
      () => this.keepVacating(claim, held),
    );
  }

  keepVacating(claim: Claim, held = false): void {
    this.#retries.add(this.#parting(claim, held));
  }

  /** For a close deadline, by which only holders are left. */
  takeBack(holders: Claimant[], reason: LeaseholdError): void {
    for (const holder of holders) holder.force(reason);
    if (holders.length > 0) this.reportForced(holders.length);
  }

  protected override get drained(): boolean {
    return this.claimants.size === 0 && super.drained;
  }

  protected override stop(reason: LeaseholdError): void {
    this.#retries.stop();
    stopAll(this.claimants.toArray(), reason);
    super.stop(reason);
  }

  protected override force(reason: LeaseholdError): void {
    super.force(reason);
    this.takeBack(this.claimants.toArray(), reason);
  }

  protected storeFailed(error: unknown): void {
    this.counts.totals.storeFailed++;
    this.events.emit('storeFailed', { error });
  }

  #release(claim: Claim, held: boolean): Promise<void> {
    return this.call((store, options) => store.release(claim, options), undefined, !held);
  }

  #parting(claim: Claim, held: boolean): Parting {
    const release = () => this.#release(claim, held);
    const send = held ? release : () => this.routine.run(release);
    return { send, ttlMs: claim.ttlMs, certain: held, echo: this.unanswered.has(claim) };
  }

  #advance(key: string, backlog: Backlog): void {
    if (backlog.joining !== undefined || backlog.placed >= MOST_PLACES) return;
    const next = backlog.outside?.values().next().value;
    if (next !== undefined) {
      backlog.outside?.delete(next);
      backlog.joining = next;
      next.join(backlog.placed > 0);
    } else if (backlog.placed === 0) this.#backlogs.delete(key);
  }
}

/** Last first, so that a waiter who leaves does not send the next one to the store. */
export function stopAll(claimants: Claimant[], reason: LeaseholdError): void {
  for (const claimant of claimants.toReversed()) claimant.stop(reason);
}
