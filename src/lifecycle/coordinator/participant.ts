import type { Source } from '../../core/types.js';

/** What is to become of a transaction. */
export type Decision = 'commit' | 'abort';

/** What became of a transaction or a branch, as far as anyone can still tell. */
export type Outcome = 'committed' | 'aborted' | 'unknown';

/** One participant's part of a transaction, from its beginning until it is prepared or ended. */
export interface Branch<T> {
  /** What the work gets. */
  readonly client: T;
  /** Text with which `Participant.outcome` can trace this branch. Read after a yes, or a `commit` that failed. */
  readonly receipt?: string | undefined;
  /**
   * True once some of the work is known to have been committed behind the coordinator's back, as by a `COMMIT` that
   * the client let through. The transaction is then reported as `TX_HEURISTIC`, and not as aborted.
   */
  readonly committedEarly?: boolean | undefined;
  /**
   * Resolves to `prepared` once the branch is durable and can no longer fail to commit. Rejects to vote no.
   * A branch that has `commit` may answer `read-only` instead: it is then ended by `commit` or `rollback`.
   */
  prepare(): Promise<'prepared' | 'read-only'>;
  /**
   * Durably commits without preparing. It rejects with a `TX_ABORTED` error if it certainly did not commit; any other
   * rejection leaves the transaction in doubt. Without it, even a lone participant goes through both phases.
   */
  commit?(): Promise<unknown>;
  /** Undoes a branch that is not prepared, also after a failed `prepare`. If it rejects, the value is discarded. */
  rollback(): Promise<unknown>;
}

/** A prepared branch, as its participant lists it. */
export interface PreparedBranch {
  id: string;
  receipt?: string | undefined;
}

/**
 * Something that can take part in a transaction. The coordinator borrows a value from `resource` for each call,
 * bounds the call, and discards the value if it fails. A branch's id has at most 80 characters of `a-z0-9.`.
 *
 * Durable means that it survives a crash, and a failover to a synchronous standby. What is merely visible may not.
 */
export interface Participant<T> {
  readonly resource: Source<T>;
  /** Lends the values that list, finish and trace prepared branches, if those of `resource` could be starved by lock waiters. */
  readonly finishOn?: Source<T> | undefined;
  /** Starts a branch. The value stays with it until the transaction ends. */
  begin(value: T, id: string): Branch<T> | PromiseLike<Branch<T>>;
  /** Whether a value can do other work while its branch is prepared. If so, a log on the same pool may borrow it. */
  readonly detaches?: boolean | undefined;
  /** Every branch that is prepared, by any process. Others' may be among them: they are left alone. */
  prepared(value: T): Promise<readonly PreparedBranch[]>;
  /**
   * Durably commits or rolls back a prepared branch, from any process and any number of times.
   * `missing`: no such branch is prepared, and that is durable too. `busy`: it is, but someone else has hold of it for now.
   */
  finish(value: T, id: string, decision: Decision, receipt?: string): Promise<'done' | 'missing' | 'busy'>;
  /**
   * What became of a branch that is no longer there; `aborted` if the server has lost it. Rejects until the answer is
   * durable, or with `UNSUPPORTED` if the receipt is another server's.
   */
  outcome?(value: T, receipt: string): Promise<Outcome>;
  /** Rejects if the server is not set up for two-phase commit. */
  check?(value: T): Promise<unknown>;
  /** What about the server's set-up puts transactions at risk, and the remedy. `ready()` asks with a value of each source, and logs them. */
  warnings?(value: T, lentBy: 'resource' | 'finishOn'): Promise<readonly string[]>;
}

export const outcomeOf = (decision: Decision): Outcome => (decision === 'commit' ? 'committed' : 'aborted');

/** Whether a branch is known to have ended against the decision. */
export function contradicts(state: string, decision: Decision): boolean {
  return state === (decision === 'commit' ? 'aborted' : 'committed');
}
