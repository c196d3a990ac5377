import type { Connection } from 'mysql2/promise';
import { LeaseholdError } from '../../core/errors.js';
import { describe } from '../../core/support/redact.js';
import type { Branch } from '../../lifecycle/coordinator/participant.js';
import { BranchMonitor } from './branch-monitor.js';
import { lockBranch, unlockBranch } from './handover.js';
import type { PrepareFlusher } from './prepare-flusher.js';
import type { ServerInfo } from './server.js';
import { callbackConnection } from './session.js';
import { errnoOf } from './sql.js';
import { NO_SUCH_XID, ROLLED_BACK, WRONG_STATE, xidOf } from './xa.js';

const SENDERS = ['query', 'execute', 'prepare', 'beginTransaction', 'commit', 'rollback', 'changeUser', 'reset', 'end'];

/** The branch that each connection has been asked to prepare, until it ends. */
const preparedOn = new WeakMap<Connection, MysqlBranch>();

/** An XA transaction that has been started on a connection. */
export class MysqlBranch implements Branch<Connection> {
  readonly client: Connection;
  readonly commit?: () => Promise<void>;
  readonly #raw: Connection;
  readonly #id: string;
  readonly #xid: string;
  readonly #monitor: BranchMonitor;
  readonly #flusher: PrepareFlusher;
  /** The server takes XA END once, and XA ROLLBACK only after it. */
  #state: 'active' | 'ending' | 'idle' = 'active';

  /** The branch `id`, if it is this connection that prepared it. */
  static preparedBy(connection: Connection, id: string): MysqlBranch | undefined {
    const branch = preparedOn.get(connection);
    return branch && branch.#id === id ? branch : undefined;
  }

  constructor(raw: Connection, id: string, server: ServerInfo, flusher: PrepareFlusher) {
    this.#flusher = flusher;
    this.#raw = raw;
    this.#id = id;
    this.#xid = xidOf(id);
    this.#monitor = new BranchMonitor(raw, server);
    const { guard } = this.#monitor;
    // Query builders such as Kysely run on the callback connection inside.
    this.client = guard.wrap(raw, SENDERS, true, {
      connection: () => guard.wrap(callbackConnection(raw), SENDERS, false),
    });
    // With a binary log, a commit in one phase is acknowledged before InnoDB has flushed it. After a crash MySQL has
    // lost it, and MariaDB has it prepared, with no decision in the coordinator's log.
    if (!server.binlog) this.commit = () => this.#commitInOnePhase();
  }

  get committedEarly(): boolean {
    return this.#monitor.committedEarly;
  }

  async prepare(): Promise<'prepared'> {
    await this.#closeToCommit();
    preparedOn.set(this.#raw, this);
    await lockBranch(this.#raw, this.#id);
    await this.#end();
    await this.#raw.query(`xa prepare ${this.#xid}`);
    await this.#flusher.flush(this.#raw, this.#id);
    return 'prepared';
  }

  async rollback(): Promise<void> {
    const monitor = this.#monitor;
    monitor.guard.close();
    // A rollback would wait behind that statement. Closing the connection stops it.
    if (monitor.timedOut) throw monitor.guard.spoil();
    await monitor.audit();
    if (this.#state === 'active') {
      await this.#end().catch((error) => {
        // After a deadlock the branch is rolled back already, and only waits to be told so.
        if (![WRONG_STATE, NO_SUCH_XID, ...ROLLED_BACK].includes(errnoOf(error))) throw error;
      });
    }
    await this.#raw.query(`xa rollback ${this.#xid}`).catch((error) => {
      if (errnoOf(error) !== NO_SUCH_XID && !ROLLED_BACK.includes(errnoOf(error))) throw error;
      // Once XA END has succeeded, it was our own prepare or commit that failed and took the branch away.
      if (errnoOf(error) === NO_SUCH_XID && this.#state !== 'idle') monitor.vanished();
    });
    await this.restoreSession();
  }

  /** Leaves the connection as the branch found it. Only for when the branch has ended. */
  async restoreSession(): Promise<void> {
    if (preparedOn.delete(this.#raw)) await unlockBranch(this.#raw, this.#id);
    await this.#monitor.restoreSession();
  }

  async #commitInOnePhase(): Promise<void> {
    try {
      await this.#closeToCommit();
      await this.#end();
      await this.#raw.query(`xa commit ${this.#xid} one phase`);
    } catch (cause) {
      if (this.#state === 'idle' && !ROLLED_BACK.includes(errnoOf(cause))) throw cause;
      throw new LeaseholdError('TX_ABORTED', describe(cause), { cause });
    }
    await this.restoreSession();
  }

  async #closeToCommit(): Promise<void> {
    this.#monitor.guard.closeToCommit();
    await this.#monitor.audit();
    // The audit may have spoilt it.
    this.#monitor.guard.closeToCommit();
  }

  async #end(): Promise<void> {
    this.#state = 'ending';
    await this.#raw.query(`xa end ${this.#xid}`);
    this.#state = 'idle';
  }
}
