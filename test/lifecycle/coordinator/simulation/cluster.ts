// Servers and processes on one manual clock, and a record of all that was said of each transaction.
import { ManualClock } from 'leasehold/testing';
import { Process } from './process.js';
import { Server } from './server.js';

const ignore = () => {};

/** What the checks need to know that the servers' final state does not show. */
class History {
  warnings = [];
  /** Transactions for which the log has answered "commit". */
  decidedCommit = new Set();
  /** Branches of which a server has told some process that they committed. */
  seenCommitted = new Set();
  /** The durable writes that a restore or a crash took: `server`, `branchId`, and `at` which tick. */
  losses = [];
  /** By transaction: the latest listings of the process that deleted its record. */
  deletions = new Map();
  #ticks = 0;

  /** Orders events, of which many share a millisecond. */
  tick() {
    return ++this.#ticks;
  }
}

export class Cluster {
  clock = new ManualClock();
  history = new History();
  processes = [];
  transactions = [];
  /** How many consequences of faults are still to come. */
  #pending = 0;
  #calls = 0;
  #operator;

  /**
   * `databases` gives each participant's kind of server, and `logIn` the one that also holds the log, if any does.
   * `faultAt(call, index)` may give a fault. `without` names a safeguard to take out. `lines` gets a trace.
   */
  constructor({ databases, logIn, processes, faultAt, without, lines }) {
    Object.assign(this, { faultAt, without });
    if (lines) this.trace = (text) => lines.push(`${String(this.clock.now()).padStart(5)} ${text}`);
    this.databases = Object.fromEntries(
      Object.entries(databases).map(([name, kind]) => [name, new Server(name, kind)]),
    );
    this.logServer = this.databases[logIn] ?? new Server('log', 'postgres');
    this.logServer.holdsLog = true;
    this.processes = processes.map((settings, n) => new Process(this, `p${n + 1}`, settings));
  }

  /** The only place where a transaction is started. It writes one row to each of `names`. */
  transact(processIndex, names) {
    const process = this.processes[processIndex];
    const transaction = { row: this.transactions.length, names, process, claims: [] };
    this.transactions.push(transaction);
    const work = (clients, { id }) => {
      transaction.id = id;
      for (const name of names) clients[name].write(transaction.row);
    };
    const ended = (result) =>
      process.whenAwake(() => {
        transaction.result = result;
        this.trace?.(`run of transaction ${transaction.row}: ${result}`);
      });
    process.whenAwake(() =>
      process.coordinator.run(names, work).then(
        () => ended('resolved'),
        (error) => ended(error.code ?? String(error)),
      ),
    );
  }

  askOutcome(processIndex, transaction) {
    if (transaction.id === undefined) return;
    const process = this.processes[processIndex];
    const note = (answer) => this.#claim(transaction, 'outcome()', answer);
    process.whenAwake(() => process.coordinator.outcome(transaction.id).then(note, ignore));
  }

  recover(processIndex) {
    const process = this.processes[processIndex];
    process.whenAwake(() => process.coordinator.recover().catch(ignore));
  }

  /** As the `leasehold` command does it: in a process of its own, which runs no recovery. */
  resolve(transaction, action) {
    if (!this.#operator || this.#operator.dead) {
      this.#operator = new Process(this, 'operator', { ...this.processes[0].settings, recoverEveryMs: Infinity });
    }
    const operator = this.#operator;
    const answer = { commit: 'committed', abort: 'aborted', forget: 'forgotten' }[action];
    const note = ({ unfinished: [left] }) =>
      this.#claim(transaction, 'resolve()', left?.decision === 'undecided' ? 'undecided' : answer);
    operator.whenAwake(() => operator.coordinator.resolve(transaction.id, action).then(note, ignore));
  }

  route(call) {
    const index = this.#calls++;
    const fault = this.faultAt(call, index, this);
    this.trace?.(`#${index} ${call.process.name} ${call.message.name}${fault ? ` <- ${fault.name}` : ''}`);
    if (fault) fault.inject(call, this);
    else call.deliver();
  }

  later(ms, what, action) {
    this.#pending++;
    this.clock.setTimer(() => {
      this.#pending--;
      this.trace?.(what);
      action();
    }, ms);
  }

  restart(process) {
    process.kill();
    const index = this.processes.indexOf(process);
    if (index >= 0) this.processes[index] = new Process(this, process.name, process.settings);
  }

  /** Whether every fault has run its course. */
  get healed() {
    return this.#pending === 0;
  }

  get living() {
    return [...this.processes, this.#operator].filter((process) => process && !process.dead);
  }

  warned(event, id) {
    return this.history.warnings.some((warning) => warning.event === event && warning.id === id);
  }

  #claim(transaction, by, answer) {
    this.trace?.(`${by} of transaction ${transaction.row}: ${answer}`);
    transaction.claims.push({ by, answer });
  }
}
