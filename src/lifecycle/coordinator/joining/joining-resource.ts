import type { Context } from '../../../core/context.js';
import { LeaseholdError } from '../../../core/errors.js';
import { BaseHandle } from '../../../core/handles/base-handle.js';
import { type InnerResource, StatelessResource } from '../../../core/strategies/strategy.js';
import { DONE, ignore } from '../../../core/support/async.js';
import type { AcquireOptions } from '../../../core/types.js';
import { callerBounds, isBackground, rejectionForOptions } from '../../../core/waiting/acquire-context.js';
import { waitOrAbort } from '../../../core/waiting/wait-or-abort.js';
import type { Member } from '../member.js';
import type { Branch, BranchLoan } from '../participant.js';
import type { JoinableTransaction } from './joinable-transaction.js';
import type { Savepoint } from './savepoint.js';
import { refusalIn, type Scope, type Scopes } from './scope.js';
import type { SharedBranch } from './shared-branch.js';

/** One holder's statements, and its own transaction if it has begun one. */
class Loan implements BranchLoan<unknown> {
  readonly value: unknown;
  readonly #scopes: Scopes;
  readonly #acquiredIn: Scope;
  readonly #transaction: JoinableTransaction;
  readonly #branch: SharedBranch;
  #own: Savepoint | undefined;
  #returned = false;
  #returnListeners: (() => void)[] | undefined;

  constructor(scopes: Scopes, scope: Scope, transaction: JoinableTransaction, branch: SharedBranch) {
    this.value = branch.enlisted.handle.value;
    this.#scopes = scopes;
    this.#acquiredIn = scope;
    this.#transaction = transaction;
    this.#branch = branch;
  }

  get inTransaction(): boolean {
    return this.#own !== undefined;
  }

  run<R>(send: () => Promise<R>, streaming?: boolean): Promise<R> {
    try {
      return this.#branch.run(this.savepoints(), send, streaming);
    } catch (refusal) {
      return Promise.reject(refusal);
    }
  }

  async runRollback<R>(send: () => Promise<R>): Promise<R> {
    return this.#branch.runRollback(this.savepoints(), send);
  }

  async begin(): Promise<void> {
    this.savepoints();
    this.#own ??= this.#transaction.newSavepoint();
  }

  commit(): Promise<boolean> {
    return this.#end(true);
  }

  async rollback(): Promise<void> {
    await this.#end(false);
  }

  onReturn(listener: () => void): void {
    this.#returnListeners ??= [];
    this.#returnListeners.push(listener);
  }

  markReturned(): void {
    this.#returned = true;
    for (const listener of this.#returnListeners ?? []) listener();
  }

  /** The connection is the transaction's, so a holder's statement can be stopped only by aborting that. */
  interrupt(cause: unknown): void {
    const { active, running } = this.#transaction;
    if (active) running.fail(cause, `a client of ${this.#branch.enlisted.member.label} was taken from its holder`);
  }

  /** Those that a statement sent now belongs to. Throws if none may be sent. */
  savepoints(): readonly Savepoint[] {
    const current = this.#scopes.current;
    const scope = current?.transaction === this.#transaction ? current : this.#acquiredIn;
    const own = this.#own;
    const savepoints = own ? [...scope.savepoints, own].sort((a, b) => a.serial - b.serial) : scope.savepoints;
    const refusal = refusalIn(this.#transaction, savepoints);
    if (refusal !== undefined) throw refusal;
    if (this.#returned) throw new LeaseholdError('RELEASED', 'This client has been given back. Acquire a new one.');
    // Reading the value is what renews a lease.
    void this.#branch.enlisted.handle.value;
    scope.onUse?.();
    return savepoints;
  }

  async #end(keep: boolean): Promise<boolean> {
    const own = this.#own;
    this.#own = undefined;
    const kept = await (own?.end(keep) ?? true);
    const refusal = keep ? this.#transaction.refusal() : undefined;
    if (refusal !== undefined) throw refusal;
    return kept;
  }
}

/** A hold on a transaction's branch. The connection itself stays with the transaction. */
class BranchHandle extends BaseHandle<unknown> {
  readonly #loan: Loan;
  readonly #client: unknown;

  constructor(loan: Loan, client: unknown) {
    super(undefined);
    this.#loan = loan;
    this.#client = client;
  }

  protected override read(): unknown {
    return this.#client;
  }

  protected returnValue(): Promise<void> {
    this.#loan.markReturned();
    if (this.revokedBy !== undefined) this.#loan.interrupt(this.revokedBy);
    // As a pool does with a transaction that its holder has left open.
    return this.#loan.inTransaction ? this.#loan.rollback().catch(ignore) : DONE;
  }
}

/** What `coordinator.resource(name)` gives: the current transaction's branch, or else the participant's own resource. */
export class JoiningResource extends StatelessResource<unknown> {
  readonly #context: Context;
  readonly #scopes: Scopes;
  readonly #member: Member;
  #warned = false;

  constructor(context: Context, scopes: Scopes, member: Member) {
    super();
    this.#context = context;
    this.#scopes = scopes;
    this.#member = member;
  }

  override get sources(): readonly InnerResource<unknown>[] {
    return [this.#member.source];
  }

  override ready(options?: AcquireOptions): Promise<void> {
    return this.#member.source.ready(options);
  }

  acquire(options?: AcquireOptions): Promise<BaseHandle<unknown>> {
    const scope = this.#scopes.current;
    const member = this.#member;
    if (isBackground(options)) this.#warnOfKeeping();
    if (scope?.connections === undefined) return member.source.acquire(options);
    const rejection = rejectionForOptions(this.#context.label, options);
    if (rejection !== undefined) return rejection;
    const { transaction } = scope;
    if (transaction === undefined) return scope.connections.acquireOutside(member, options);
    const joining = this.#join(scope, transaction);
    if (options === undefined) return joining;
    // A handle that comes too late holds nothing, so it need not be returned.
    const onGiveUp = (reason: unknown): void => transaction.stopWaitingFor(member, reason);
    return waitOrAbort(joining, { ...callerBounds(this.#context, 'acquire', options, Infinity), onGiveUp });
  }

  async #join(scope: Scope, transaction: JoinableTransaction): Promise<BaseHandle<unknown>> {
    const refusal = refusalIn(transaction, scope.savepoints);
    if (refusal !== undefined) throw refusal;
    const joining = transaction.branchOf(this.#member);
    const shared = joining instanceof Promise ? await joining : joining;
    const { participant } = this.#member;
    const branch = shared.enlisted.branch as Branch<unknown>;
    if (!transaction.active) throw transaction.refusal();
    const loan = new Loan(this.#scopes, scope, transaction, shared);
    if (participant.share) return new BranchHandle(loan, participant.share(branch, loan));
    // Its statements cannot be seen, so the savepoints are set now.
    await loan.run(() => DONE);
    return new BranchHandle(loan, branch.client);
  }

  #warnOfKeeping(): void {
    if (this.#warned) return;
    this.#warned = true;
    const message = `lends ${this.#member.label} to a pool or cache, whose values join no transaction. Put that strategy inside the participant instead.`;
    this.#context.log('warn', 'not-joined', message, { participant: this.#member.name });
  }
}
