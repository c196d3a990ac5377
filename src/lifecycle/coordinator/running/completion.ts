import { LeaseholdError } from '../../../core/errors.js';
import type { TransactionCode, TransactionError } from '../errors.js';
import type { TransactionId } from '../ids.js';
import { type Answer, recordOf } from '../log/log-client.js';
import type { Decision } from '../participant.js';
import type { TransactionStep } from '../types.js';
import type { EnlistedBranch } from './enlisted-branch.js';
import type { Services } from './services.js';

/** What a `Completion` needs of its transaction. */
export interface Completing {
  readonly id: TransactionId;
  readonly branches: readonly EnlistedBranch[];
  step<V>(phase: TransactionStep['phase'], body: () => Promise<V>): Promise<V>;
  error(code: TransactionCode, cause: unknown, what?: string): TransactionError;
}

/**
 * The end of a transaction, once no abort or timeout counts any more: the decision, and what each branch makes of it.
 * Every call in it is bounded. What cannot be finished in time is handed over to recovery.
 */
export class Completion {
  outcome: 'committed' | 'aborted' | 'in-doubt' = 'aborted';
  readonly #services: Services;
  readonly #transaction: Completing;

  constructor(services: Services, transaction: Completing) {
    this.#services = services;
    this.#transaction = transaction;
  }

  /** For a transaction that has proposed nothing. With `workIsRunning`, its values are not safe to lend again. */
  async rollBack(workIsRunning = false): Promise<void> {
    await this.#endBranches('abort', workIsRunning);
    this.#throwIfHeuristic('abort');
  }

  /** Every branch has voted yes. */
  async commitInTwoPhases(): Promise<void> {
    const { logClient, monitor } = this.#services;
    const transaction = this.#transaction;
    const prepared = transaction.branches.filter((one) => one.mayBePrepared);
    const record = recordOf(
      transaction.id,
      'commit',
      prepared.map((one) => one.record),
    );
    let answer: Answer;
    for (const one of prepared) one.offerToLog();
    try {
      answer = await transaction.step('decide', () => logClient.propose(record));
    } catch (cause) {
      await Promise.all(transaction.branches.map((one) => one.abandon(cause)));
      throw this.#inDoubt(cause, 'the log did not confirm its decision');
    }
    if (answer !== undefined) monitor.events.emit('decided', { id: record.id, decision: answer });
    await this.#endBranches(answer ?? 'abort');

    // With no record left, an earlier try may have won, and been carried out and forgotten. The branches can tell.
    const some = (outcome: string): boolean => prepared.some((one) => one.outcome === outcome);
    const unanswered = answer === undefined && prepared.length > 0 && !some('aborted');
    if (unanswered && !some('committed')) {
      throw this.#inDoubt(undefined, 'it was held up for so long that the log no longer knows of it');
    }
    const committed = answer === 'commit' || unanswered;
    if (committed) this.outcome = 'committed';
    this.#throwIfHeuristic(committed ? 'commit' : 'abort');
    if (!committed) throw transaction.error('TX_ABORTED', undefined, 'recovery or an operator decided first');
    if (!some('prepared')) logClient.finish(record.id);
  }

  /** The participant decides, and the log is not asked. */
  async commitInOnePhase(only: EnlistedBranch): Promise<void> {
    const { label } = only.member;
    const refused = (cause: unknown): unknown =>
      this.#transaction.error('TX_ABORTED', cause, `${label} could not commit`);
    try {
      await only.commitInOnePhase();
    } catch (cause) {
      if (cause instanceof LeaseholdError && cause.code === 'TX_ABORTED') {
        await only.end('abort');
        this.#throwIfHeuristic('abort');
        throw refused(cause.cause ?? cause);
      }
      await only.traceLostCommit(cause);
      if (only.outcome === 'aborted') throw refused(cause);
      if (only.outcome !== 'committed') throw this.#inDoubt(cause, `${label} did not confirm its commit`);
    }
    this.outcome = 'committed';
  }

  /** Gives recovery whatever is not finished, and says whether there was anything. */
  handOver(): boolean {
    const { recovery } = this.#services;
    const { id, branches } = this.#transaction;
    const { outcome } = this;
    const decision = outcome === 'committed' ? 'commit' : 'abort';
    const heuristic = outcome === 'in-doubt' ? [] : branches.filter((one) => one.contradicts(decision));
    if (heuristic.length === 0 && !branches.some((one) => one.outcome === 'prepared')) return false;
    const left = branches.filter((one) => one.mayBePrepared || one.outcome === 'prepared' || heuristic.includes(one));
    const onePhase = heuristic.length === 0 && !left[0]?.mayBePrepared;
    recovery.takeOver({ id, branches: left.map((one) => one.record), onePhase, outcome });
    for (const one of heuristic) recovery.reportHeuristic(id.text, decision, one.id, one.member.name);
    return true;
  }

  #endBranches(decision: Decision, workIsRunning = false): Promise<unknown> {
    const transaction = this.#transaction;
    return transaction.step(decision === 'commit' ? 'commit' : 'rollback', () =>
      Promise.all(transaction.branches.map((one) => one.end(decision, workIsRunning))),
    );
  }

  #inDoubt(cause: unknown, what: string): TransactionError {
    this.outcome = 'in-doubt';
    return this.#transaction.error('TX_IN_DOUBT', cause, what);
  }

  #throwIfHeuristic(decision: Decision): void {
    const found = this.#transaction.branches.find((one) => one.contradicts(decision));
    if (found === undefined) return;
    const { member, outcome, branch } = found;
    const what = branch?.committedEarly
      ? `the work ended its transaction on ${member.label} itself, where some of it may have committed`
      : `${member.label} was ${outcome} by someone else${outcome === 'aborted' ? ', or its server lost the branch' : ''}`;
    throw this.#transaction.error('TX_HEURISTIC', undefined, what);
  }
}
