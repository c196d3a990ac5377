import type { Context } from '../../../core/context.js';
import type { LeaseholdError } from '../../../core/errors.js';
import { AcquireContext } from '../../../core/waiting/acquire-context.js';
import type { Member } from '../member.js';
import type { EnlistedBranch } from '../running/enlisted-branch.js';
import type { RunningTransaction } from '../running/transaction.js';
import { Savepoint } from './savepoint.js';
import { type BranchOwner, SharedBranch } from './shared-branch.js';

/** A participant's first use, until its branch has begun. */
interface Join {
  readonly request: AcquireContext;
  readonly branch: Promise<SharedBranch>;
  waiters: number;
}

/** A running transaction as the code inside it shares it: its branches, its savepoints, and what is to follow a commit. */
export class JoinableTransaction implements BranchOwner {
  readonly context: Context;
  readonly running: RunningTransaction;
  /** Joined calls that have used a participant, and have not returned. */
  unfinishedCalls = 0;
  readonly #branches = new Map<Member, SharedBranch>();
  readonly #joins = new Map<Member, Join>();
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
    const begun = this.#branches.get(member);
    if (begun !== undefined) return begun;
    let join = this.#joins.get(member);
    if (join === undefined) {
      const enlisted = this.#enlisted(member);
      if (enlisted !== undefined) return this.#share(enlisted);
      const request = new AcquireContext(this.context, undefined, false);
      join = { request, branch: this.#join(member, request), waiters: 0 };
      this.#joins.set(member, join);
    }
    join.waiters++;
    return join.branch;
  }

  /** A caller of `branchOf` has given up. With the last one, so does the wait for a connection. */
  stopWaitingFor(member: Member, reason: unknown): void {
    const join = this.#joins.get(member);
    if (join === undefined || --join.waiters > 0 || this.#enlisted(member) !== undefined) return;
    this.#joins.delete(member);
    join.request.abort(reason);
  }

  /** A statement in `savepoints` is going straight to the branch, without waiting for its turn. */
  noteDirectStatement(member: Member, savepoints: readonly Savepoint[]): void {
    this.#branches.get(member)?.noteStatement(savepoints);
  }

  newSavepoint(): Savepoint {
    return new Savepoint(++this.#savepoints, this);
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
    const busy = this.#joins.size > 0 || [...this.#branches.values()].some((branch) => branch.busy);
    if (busy || this.unfinishedCalls > 0) {
      this.setRollbackOnly(
        'the work ended while one of its statements or nested transactions was running, so an await may be missing',
      );
    }
    if (this.#rollbackOnly) throw this.running.error('TX_ABORTED', this.#rollbackOnly.cause, this.#rollbackOnly.why);
  }

  end(): void {
    this.#ended = true;
    for (const branch of this.#branches.values()) branch.close();
  }

  #enlisted(member: Member): EnlistedBranch | undefined {
    return this.running.branches.find((one) => one.member === member);
  }

  #share(enlisted: EnlistedBranch): SharedBranch {
    const branch = new SharedBranch(enlisted, this);
    this.#branches.set(enlisted.member, branch);
    return branch;
  }

  async #join(member: Member, request: AcquireContext): Promise<SharedBranch> {
    try {
      return this.#share(await this.running.join(member, request));
    } finally {
      if (this.#joins.get(member)?.request === request) this.#joins.delete(member);
    }
  }
}
