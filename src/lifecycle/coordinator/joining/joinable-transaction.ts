import type { Context } from '../../../core/context.js';
import type { LeaseholdError } from '../../../core/errors.js';
import type { Member } from '../member.js';
import type { RunningTransaction } from '../running/transaction.js';
import { Savepoint } from './savepoint.js';
import { type BranchOwner, SharedBranch } from './shared-branch.js';

/** A running transaction as the code inside it shares it: its branches, its savepoints, and what is to follow a commit. */
export class JoinableTransaction implements BranchOwner {
  readonly context: Context;
  readonly running: RunningTransaction;
  /** Joined calls that have used a participant, and have not returned. */
  unfinishedCalls = 0;
  /** A promise while the participant is joining. */
  readonly #branches = new Map<Member, SharedBranch | Promise<SharedBranch>>();
  readonly #afterCommit: { callback: () => unknown; savepoints: readonly Savepoint[] }[] = [];
  #rollbackOnly: { why: string; cause: unknown } | undefined;
  #savepoints = 0;
  #ended = false;

  constructor(context: Context, running: RunningTransaction) {
    this.context = context;
    this.running = running;
  }

  get active(): boolean {
    return !this.#ended && this.running.active;
  }

  refusal(): LeaseholdError | undefined {
    return this.active ? undefined : this.running.endedError();
  }

  /** The participant's branch, which begins now if this is its first use. */
  branchOf(member: Member): SharedBranch | Promise<SharedBranch> {
    let branch = this.#branches.get(member);
    if (branch === undefined) {
      const enlisted = this.running.branches.find((one) => one.member === member);
      branch = enlisted ? new SharedBranch(enlisted, this) : this.#join(member);
      this.#branches.set(member, branch);
    }
    return branch;
  }

  newSavepoint(): Savepoint {
    return new Savepoint(++this.#savepoints);
  }

  setRollbackOnly(why: string, cause?: unknown): void {
    this.#rollbackOnly ??= { why, cause };
  }

  /** The callback is dropped if one of `savepoints` is rolled back. */
  afterCommit(callback: () => unknown, savepoints: readonly Savepoint[]): void {
    this.#afterCommit.push({ callback, savepoints });
  }

  /** The callbacks to run, now that it has committed. */
  get callbacks(): (() => unknown)[] {
    const due = this.#afterCommit.filter(({ savepoints }) => savepoints.every(({ state }) => state !== 'undone'));
    return due.map(({ callback }) => callback);
  }

  /** For when the work has returned. Throws if it must not commit. */
  checkComplete(): void {
    const busy = [...this.#branches.values()].some((branch) => branch instanceof Promise || branch.busy);
    if (busy || this.unfinishedCalls > 0) {
      this.setRollbackOnly(
        'the work ended while one of its statements or nested transactions was running, so an await may be missing',
      );
    }
    if (this.#rollbackOnly) throw this.running.error('TX_ABORTED', this.#rollbackOnly.cause, this.#rollbackOnly.why);
  }

  end(): void {
    this.#ended = true;
    for (const branch of this.#branches.values()) if (branch instanceof SharedBranch) branch.close();
  }

  async #join(member: Member): Promise<SharedBranch> {
    try {
      const branch = new SharedBranch(await this.running.join(member), this);
      this.#branches.set(member, branch);
      return branch;
    } catch (error) {
      this.#branches.delete(member);
      throw error;
    }
  }
}
