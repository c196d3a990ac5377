// A branch can end under the work: the server rolls it back after a deadlock, or a procedure runs XA COMMIT. What is
// sent next would then commit by itself, on MySQL even after a deadlock. The server's replies tell when it has happened.
import { type EventEmitter, errorMonitor } from 'node:events';
import type { Connection } from 'mysql2/promise';
import { ignore } from '../../core/support/async.js';
import { BranchGuard } from '../shared/branch-guard.js';
import type { ServerInfo } from './server.js';
import { statusOf } from './session.js';
import { errnoOf, readRows } from './sql.js';
import { type Effect, effectOf } from './statements.js';
import { restore } from './xa.js';

const DEADLOCK = 1213;

/** The guard passes the name of a method that has no text. These two drop the branch. */
const ENDING_METHODS = ['changeUser', 'reset'];

/** Counters of statements that cannot commit while autocommit is off. */
const CANNOT_COMMIT =
  /^Com_(select|insert|update|delete|replace|load$|do|set_|show_|call_|compound_|execute_|prepare_|dealloc_|stmt_|signal|resignal|get_|savepoint|release_|rollback|xa_(start|end|rollback|recover))/;

const ENDED = 'The transaction ended on the server while the work was running';
const TIMED_OUT = "The driver's timeout gave up on a statement, which the server may yet carry out.";

/** How many statements of each kind a session has run, also inside procedures. */
type Counters = ReadonlyMap<unknown, unknown>;

/** Guards one branch's connection, and notices when the branch ends behind the coordinator's back. */
export class BranchMonitor {
  readonly guard: BranchGuard;
  /** Some of the work was committed, or ended in a way that cannot be told from that. */
  committedEarly = false;
  /** A statement that the driver gave up on may still be running. */
  timedOut = false;
  readonly #raw: Connection;
  /** That of the statement which is about to be sent. */
  #effect: Effect = 'plain';
  #lastError: unknown;
  /** The work can send or fail a statement that the guard does not see. */
  #unfollowed = false;
  #autocommitSuspended = false;
  /** From before the first statement that could run others. */
  #countersBefore: Promise<Counters | undefined> | undefined;
  /** The counters have settled whether anything was committed. */
  #audited = false;

  constructor(raw: Connection, { mariadb, version }: ServerInfo) {
    this.#raw = raw;
    const ends = (sql: string): boolean => {
      const { backslashEscapes, ansiQuotes } = statusOf(raw);
      this.#effect = effectOf(sql, { mariadb, version, backslashEscapes, ansiQuotes });
      return this.#effect === 'ends' || ENDING_METHODS.includes(sql);
    };
    this.guard = new BranchGuard(ends, (error) => this.#settled(error), {
      sending: (method, running) => this.#sending(method, running),
      unfollowed: (command) => this.#follow(command),
    });
  }

  /** Finds out whether statements that were not in sight have ended the branch, even if they then began it again. */
  async audit(): Promise<void> {
    const before = await this.#countersBefore;
    this.#countersBefore = undefined;
    const now = before && (await this.#readCounters());
    if (!before || !now) return;
    const ran = [...now.keys()].filter((name) => now.get(name) !== before.get(name)).map(String);
    if (!ran.some((name) => /^Com_xa_(end|commit|rollback)/.test(name))) return;
    this.#audited = true;
    this.guard.spoil();
    this.committedEarly ||= statusOf(this.#raw).autocommit || ran.some((name) => !CANNOT_COMMIT.test(name));
  }

  /** The server no longer knows the branch. It keeps one that it rolled back itself, so the work has ended it. */
  vanished(): void {
    this.committedEarly ||= !this.#audited;
  }

  /** Puts the session back as it was. Only for when the branch has ended. */
  async restoreSession(): Promise<void> {
    // What ran after the branch had ended is in a transaction of its own, which turning autocommit on would commit.
    if (statusOf(this.#raw).inTransaction) await restore(this.#raw, 'rollback and no chain no release');
    if (this.#autocommitSuspended) await restore(this.#raw, 'set autocommit = 1');
    this.#autocommitSuspended = false;
  }

  /**
   * Turns autocommit off ahead of a statement that could run after the branch has ended. The usual work, which sends
   * plain statements one at a time, is spared the round trips: each reply has just shown that the branch is there.
   */
  #sending(method: string, running: number): void {
    if (this.#effect === 'diagnostic' || method === 'end' || method === 'beginTransaction') return;
    this.#unfollowed ||= method === 'prepare';
    const indirect = this.#effect === 'indirect';
    const unsure = indirect || running > 0 || this.#unfollowed || this.#lastError !== undefined;
    if (unsure && !this.#autocommitSuspended && statusOf(this.#raw).autocommit) {
      this.#autocommitSuspended = true;
      // The driver sends in order, so this need not be awaited.
      this.#raw.query('set autocommit = 0').catch(ignore);
    }
    if (indirect) this.#countersBefore ??= this.#readCounters();
  }

  #settled(error: unknown): void {
    if (error) {
      this.#lastError = error;
      if (errnoOf(error) === DEADLOCK) this.guard.spoil(`${ENDED}: it lost a deadlock.`, error);
      if ((error as { code?: unknown }).code !== 'PROTOCOL_SEQUENCE_TIMEOUT') return;
      this.timedOut = true;
      this.guard.spoil(TIMED_OUT, error);
    } else if (!statusOf(this.#raw).inTransaction) {
      this.guard.spoil(`${ENDED}. Only the coordinator may end it.`, this.#lastError);
    }
  }

  /** Hears of the failure of a stream, or of a query that was built with its callback. */
  #follow(sent: unknown): void {
    this.#unfollowed = true;
    const command = sent as (Partial<EventEmitter> & { onResult?: (...results: unknown[]) => unknown }) | undefined;
    const onResult = command?.onResult;
    if (!command || !onResult) return void command?.on?.(errorMonitor, (error) => this.#settled(error));
    command.onResult = (error, ...rest) => {
      this.#settled(error);
      return onResult.call(command, error, ...rest);
    };
  }

  /** Undefined if the server will not say, or `sql_select_limit` has cut the list short. */
  async #readCounters(): Promise<Counters | undefined> {
    const rows = await readRows(this.#raw, `show session status like 'Com%'`).catch(() => []);
    const counters = new Map(rows.map(([name, count]) => [name, count]));
    return counters.has('Com_xa_start') ? counters : undefined;
  }
}
