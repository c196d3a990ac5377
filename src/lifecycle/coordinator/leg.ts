import { LeaseholdError } from '../../core/errors.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import { guarded, ignore } from '../../core/support/async.js';
import type { Offer } from '../pool/offer.js';
import type { Calls } from './calls.js';
import type { Party } from './journal.js';
import type { Member } from './member.js';
import { type Branch, type Decision, defies, type Outcome } from './participant.js';

/** One branch of a running transaction, with the handle that it runs on. */
export class Leg {
  readonly member: Member;
  readonly id: string;
  readonly handle: BaseHandle<unknown>;
  branch: Branch<unknown> | undefined;
  /** `unsure`: it was asked to prepare, and has not said yes. */
  state: 'active' | 'unsure' | 'prepared' | 'read-only' = 'active';
  /** Set when it has been ended. `prepared` if that is left to recovery. */
  fate: Outcome | 'prepared' | undefined;
  readonly #calls: Calls;
  #offer: Offer | undefined;
  /** The `begin` or `prepare` that has not answered yet. */
  #asking: PromiseLike<unknown> | undefined;

  constructor(member: Member, id: string, handle: BaseHandle<unknown>, calls: Calls) {
    this.member = member;
    this.id = id;
    this.handle = handle;
    this.#calls = calls;
  }

  /** Whether it may outlive its connection, so that the log has to know of it. */
  get durable(): boolean {
    return this.state === 'prepared' || this.state === 'unsure';
  }

  get party(): Party {
    const participant = this.member.name;
    if (this.branch?.committedEarly) return { participant, committedEarly: true };
    return { participant, receipt: this.state === 'unsure' ? undefined : this.branch?.receipt };
  }

  /** Whether it is known to have ended, in whole or in part, against the decision. */
  defies(decision: Decision): boolean {
    if (this.branch?.committedEarly) return decision === 'abort';
    return this.durable && defies(this.fate ?? '', decision);
  }

  begin(): Promise<void> {
    return this.#ask(async () => {
      this.branch = await this.member.participant.begin(this.handle.value, this.id);
    });
  }

  prepare(): Promise<void> {
    return this.#ask(async () => {
      void this.handle.value;
      this.state = 'unsure';
      const vote = await this.branch?.prepare();
      if (vote !== 'prepared' && vote !== 'read-only') {
        throw new LeaseholdError('BROKEN', 'prepare() answered neither "prepared" nor "read-only".');
      }
      this.state = vote;
    });
  }

  /** Lets the log use the value until the leg is ended. */
  offer(): void {
    const { participant, priority } = this.member;
    if (participant.detaches && !participant.finishOn && this.state === 'prepared')
      this.#offer = priority.offer(this.handle);
  }

  /** Commits without preparing. After a rejection the leg has yet to be ended. */
  async commitAlone(): Promise<void> {
    await this.#calls.make(this.member.label, () => this.branch?.commit?.());
    this.fate = 'committed';
    await this.handle.release();
  }

  /**
   * Carries out the decision and gives the value back, in bounded time. Never rejects. `abandoned` says that the
   * work may still be running, so that the value is not safe to lend again.
   */
  async end(decision: Decision, abandoned = false): Promise<void> {
    const { member, handle } = this;
    const lent = this.#offer?.withdraw();
    if (lent !== undefined) await lent;
    try {
      if (this.#asking !== undefined) {
        const undo = (): void => guarded(() => this.state === 'prepared' || this.branch?.rollback(), ignore);
        this.#asking.then(undo, undo);
        throw new LeaseholdError('TIMEOUT', `${member.label} had not answered when its transaction ended.`);
      }
      this.fate = await this.#calls.make(member.label, () => this.#endHere(decision));
      // A connection can be tied to the branch that it prepared, and then no one else could finish that.
      await (abandoned || this.fate === 'prepared' ? handle.discard() : handle.release());
      this.fate ??= await this.#endElsewhere(decision);
    } catch (error) {
      await handle.discard(error);
      this.fate = this.durable ? await this.#endElsewhere(decision) : 'aborted';
    }
  }

  /** Lets go of the value and leaves the branch as it is. */
  leave(cause: unknown): Promise<void> {
    if (this.state === 'read-only') return this.end('abort');
    this.fate = 'prepared';
    void this.#offer?.withdraw();
    return this.handle.discard(cause);
  }

  /** Gives nothing if the branch has to be finished on another value. */
  async #endHere(decision: Decision): Promise<Outcome | 'prepared' | undefined> {
    if (this.state !== 'prepared') await (decision === 'commit' ? this.branch?.commit?.() : this.branch?.rollback());
    // A prepare can report failure and yet have happened, as after a timeout in the driver.
    if (!this.durable) return 'aborted';
    if (this.member.participant.finishOn) return undefined;
    return this.member.finish(this.handle.value, this.id, this.party.receipt, decision);
  }

  async #endElsewhere(decision: Decision): Promise<Outcome | 'prepared'> {
    const { member } = this;
    const fate = await member
      .call(this.#calls, (value) => member.finish(value, this.id, this.party.receipt, decision))
      .catch(() => 'prepared' as const);
    // The server may still be working on a prepare that was cut off, and the branch appear later.
    return fate === 'unknown' && this.state === 'unsure' ? 'prepared' : fate;
  }

  async #ask(question: () => Promise<void>): Promise<void> {
    this.#asking = question();
    try {
      await this.#asking;
    } finally {
      this.#asking = undefined;
    }
  }
}
