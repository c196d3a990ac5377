import type { Context } from '../../../core/context.js';
import { LeaseholdError } from '../../../core/errors.js';
import type { Deadline } from '../../../core/time/deadlines.js';
import type { EnlistedBranch } from '../running/enlisted-branch.js';
import type { Savepoint, SavepointHost, SavepointOwner } from './savepoint.js';

/** How long statements wait for a savepoint that sends nothing, or for a cursor, before that is taken to wait for them. */
const STALL_MS = 1000;

/** What a shared branch needs of its transaction. */
export interface BranchOwner extends SavepointOwner {
  readonly context: Context;
  /** The error for any statement, once the transaction has ended. */
  refusal(): LeaseholdError | undefined;
}

interface Job {
  /** Those that it belongs to, oldest first. */
  readonly savepoints: readonly Savepoint[];
  /** `end` is the end of its one savepoint. */
  readonly kind: 'statement' | 'stream' | 'end';
  send(): Promise<unknown>;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

interface SetSavepoint {
  readonly savepoint: Savepoint;
  /** It has stalled, so statements that are not its own no longer wait for it. */
  admitsOthers: boolean;
  /** Such a statement has run, and a rollback would undo that too. */
  hasOthersWork: boolean;
}

/**
 * Lets many callers use one branch side by side, one statement at a time.
 *
 * A rollback to a savepoint undoes all that came after it, so while one is set, statements that are not its own wait.
 * But its owner may be awaiting one of them, and nothing shows that except its silence. After `STALL_MS` they go ahead.
 * That does no harm unless the savepoint is then rolled back, in which case the whole transaction is.
 */
export class SharedBranch implements SavepointHost {
  readonly enlisted: EnlistedBranch;
  readonly #owner: BranchOwner;
  /** As on the server, oldest first. */
  readonly #set: SetSavepoint[] = [];
  readonly #queue: Job[] = [];
  #running: Job['kind'] | undefined;
  #stall: Deadline | undefined;

  constructor(enlisted: EnlistedBranch, owner: BranchOwner) {
    this.enlisted = enlisted;
    this.#owner = owner;
  }

  /** Whether a statement or a savepoint is unfinished. */
  get busy(): boolean {
    return this.#running !== undefined || this.#queue.length > 0 || this.#set.length > 0;
  }

  run<R>(savepoints: readonly Savepoint[], send: () => Promise<R>, streaming = false): Promise<R> {
    for (const savepoint of savepoints) savepoint.hosts.add(this);
    const kind = streaming ? 'stream' : 'statement';
    if (savepoints.length === 0 && !this.busy) return this.#start(kind, send);
    return this.#enqueue(savepoints, kind, async () => {
      await this.#enter(savepoints);
      return send();
    });
  }

  /** For a rollback to a holder's own savepoint, which lies somewhere inside `savepoints`. */
  runRollback<R>(savepoints: readonly Savepoint[], send: () => Promise<R>): Promise<R> {
    return this.run(savepoints, () => {
      if (this.#set.some((set) => set.hasOthersWork && savepoints.includes(set.savepoint))) this.#undoesOthers();
      return send();
    });
  }

  async endSavepoint(savepoint: Savepoint, keep: boolean): Promise<boolean> {
    try {
      return await this.#enqueue([savepoint], 'end', () => this.#leave(savepoint, keep));
    } catch (cause) {
      this.#owner.setRollbackOnly(`a nested transaction could not be ended on ${this.enlisted.member.label}`, cause);
      return false;
    }
  }

  /** A statement in `savepoints` is being sent, which a rollback to any other would undo. */
  noteStatement(savepoints: readonly Savepoint[]): void {
    for (const other of this.#othersOf(savepoints)) other.hasOthersWork = true;
  }

  /** Refuses what is still waiting. For when the transaction has ended. */
  close(): void {
    this.#next();
  }

  #enqueue<R>(savepoints: readonly Savepoint[], kind: Job['kind'], send: () => Promise<R>): Promise<R> {
    return new Promise<R>((resolve, reject) => {
      this.#queue.push({ savepoints, kind, send, resolve, reject });
      this.#next();
    });
  }

  #next(): void {
    if (this.#queue.length === 0) return;
    const { background } = this.#owner.context;
    const refusal = this.#owner.refusal();
    if (refusal !== undefined) for (const job of this.#queue.splice(0)) job.reject(refusal);
    const index = this.#running === undefined ? this.#queue.findIndex((job, at) => this.#mayStart(job, at)) : -1;
    const [job] = index < 0 ? [] : this.#queue.splice(index, 1);
    if (this.#stall !== undefined && (job !== undefined || this.#queue.length === 0)) {
      background.cancel(this.#stall);
      this.#stall = undefined;
    }
    if (job !== undefined) this.#start(job.kind, job.send).then(job.resolve, job.reject);
    if (this.#queue.length > 0 && (this.#running === undefined || this.#running === 'stream')) {
      this.#stall ??= background.after(STALL_MS, () => this.#stalled());
    }
  }

  #mayStart(job: Job, index: number): boolean {
    if (job.kind !== 'end') return this.#othersOf(job.savepoints).every((other) => other.admitsOthers);
    const earlier = this.#queue.slice(0, index);
    return !earlier.some((other) => other.savepoints.includes(job.savepoints[0] as Savepoint));
  }

  #othersOf(savepoints: readonly Savepoint[]): SetSavepoint[] {
    return this.#set.filter(({ savepoint }) => !savepoints.includes(savepoint));
  }

  async #start<R>(kind: Job['kind'], send: () => Promise<R>): Promise<R> {
    this.#running = kind;
    try {
      return await send();
    } finally {
      this.#running = undefined;
      this.#next();
    }
  }

  #stalled(): void {
    const { label } = this.enlisted.member;
    this.#stall = undefined;
    if (this.#running !== undefined) {
      const message = `A cursor or stream is open on ${label}, and a transaction has only one connection there. Read it to its end, or close it, before the next statement.`;
      for (const job of this.#queue.splice(0)) job.reject(new LeaseholdError('UNSUPPORTED', message));
      return;
    }
    for (const other of this.#othersOf(this.#queue[0]?.savepoints ?? [])) other.admitsOthers = true;
    const message = `held a statement on ${label} back for ${STALL_MS} ms behind a nested transaction, and now runs it inside that. In an ORM's transaction, use the object that it gives.`;
    this.#owner.context.log('warn', 'savepoint-stalled', message);
    this.#next();
  }

  async #enter(savepoints: readonly Savepoint[]): Promise<void> {
    this.noteStatement(savepoints);
    for (const savepoint of savepoints) {
      if (this.#set.some((set) => set.savepoint === savepoint)) continue;
      // Listed before the reply, since a client of `run` can send in the meantime.
      this.#set.push({ savepoint, admitsOthers: false, hasOthersWork: false });
      try {
        await this.#send('set', savepoint);
      } catch (error) {
        this.#set.pop();
        throw error;
      }
    }
  }

  async #leave(savepoint: Savepoint, keep: boolean): Promise<boolean> {
    const index = this.#set.findIndex((set) => set.savepoint === savepoint);
    if (index < 0) return keep;
    const [{ hasOthersWork }] = this.#set.splice(index, 1) as [SetSavepoint];
    // A release would take later savepoints with it, and one that stays set does no harm.
    if (keep && index < this.#set.length) return true;
    // The release fails if a statement has left PostgreSQL's transaction in its failed state.
    const released =
      keep &&
      (await this.#send('release', savepoint).then(
        () => true,
        () => false,
      ));
    if (released) return true;
    if (hasOthersWork) this.#undoesOthers();
    for (const later of this.#set.splice(index)) {
      // An older one was merely set later, and is set again when it is next used.
      if (later.savepoint.serial > savepoint.serial) later.savepoint.state = 'undone';
    }
    await this.#send('rollback', savepoint);
    return false;
  }

  #undoesOthers(): void {
    const why = `a nested transaction on ${this.enlisted.member.label} was rolled back after others' statements had run inside it, and would have undone those too`;
    this.#owner.setRollbackOnly(why);
  }

  async #send(action: 'set' | 'release' | 'rollback', { name }: Savepoint): Promise<void> {
    const { branch, member } = this.enlisted;
    if (branch?.savepoint === undefined) {
      throw new LeaseholdError(
        'UNSUPPORTED',
        `${member.label} has no savepoints, so it cannot be used in a nested transaction.`,
      );
    }
    await branch.savepoint(action, name);
  }
}
