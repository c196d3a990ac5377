import { LeaseholdError } from '../../../core/errors.js';
import type { BaseHandle } from '../../../core/handles/base-handle.js';
import { ignore } from '../../../core/support/async.js';
import { type AbortListener, LazyAbortController, listen, unlisten } from '../../../core/waiting/abort.js';
import { AcquireContext } from '../../../core/waiting/acquire-context.js';
import type { Semaphore } from '../../../core/waiting/semaphore.js';
import { WaitGroup, waitOrAbort } from '../../../core/waiting/wait-or-abort.js';
import { type TransactionCode, TransactionError, transactionError } from '../errors.js';
import { branchId, newId, type TransactionId } from '../ids.js';
import type { Member } from '../member.js';
import type { Transaction, TransactionStep } from '../types.js';
import { type Completing, Completion } from './completion.js';
import { EnlistedBranch } from './enlisted-branch.js';
import type { Services } from './services.js';

export type Work<R> = (clients: Record<string, unknown>, transaction: Transaction) => R | PromiseLike<R>;

/** One call of `run`: begin, work and prepare, during which an abort wins over any wait. `Completion` does the rest. */
export class RunningTransaction<R> implements AbortListener, Completing {
  /** Set once the log is open. */
  id!: TransactionId;
  readonly branches: EnlistedBranch[] = [];
  /** Whether it has all its values. Until then it is a waiter, which `close` rejects. */
  holding = false;
  readonly #services: Services;
  readonly #members: readonly Member[];
  readonly #names: readonly string[];
  /** Holds the abort, and passes it to the acquire in progress. */
  readonly #request: AcquireContext;
  readonly #waits = new WaitGroup();
  readonly #controller = new LazyAbortController();
  /** For the message of a timeout. */
  #doing = 'opening the log';
  #completing = false;
  #working = false;

  /** `members` are in the order of their ranks. */
  constructor(services: Services, members: readonly Member[]) {
    this.#services = services;
    this.#members = members;
    this.#names = members.map((member) => member.name);
    this.#request = new AcquireContext(services.context, undefined, false);
  }

  async start(work: Work<R>, timeoutMs: number, signal: AbortSignal | undefined): Promise<R> {
    const { context, logClient, key } = this.#services;
    const startedAt = context.clock.now();
    const expire = (): void =>
      this.fail(new LeaseholdError('TIMEOUT', `Its timeout of ${timeoutMs} ms ran out while ${this.#doing}.`));
    const deadline = context.foreground.add(startedAt + timeoutMs, { expire });
    listen(signal, this);
    try {
      const log = logClient.key ?? (await this.#unlessAborted(() => this.#abortOnFailure(logClient.opened())));
      this.id = newId(log, key, logClient.now(), timeoutMs, this.#members.length === 1);
      // A blocked event loop runs no timer, so the clock is read before each point of no return.
      const checkTime = (): unknown => context.clock.now() < deadline.at || expire();
      return await this.step('transaction', () => this.#transact(work, checkTime, startedAt));
    } finally {
      context.foreground.cancel(deadline);
      unlisten(signal, this);
    }
  }

  async #transact(work: Work<R>, checkTime: () => unknown, startedAt: number): Promise<R> {
    const { context, monitor } = this.#services;
    const id = this.id.text;
    const completion = new Completion(this.#services, this);
    monitor.totals.began++;
    monitor.events.emit('began', { id, participants: this.#names });
    try {
      let result: R;
      let only: EnlistedBranch | undefined;
      try {
        await this.step('begin', () => this.#unlessAborted(() => this.#begin()));
        result = await this.step('work', () => this.#unlessAborted(() => this.#work(work)));
        checkTime();
        only = this.id.mayBeOnePhase && this.branches[0]?.branch?.commit ? this.branches[0] : undefined;
        if (only) only.handle.checkExpiry();
        else {
          await this.#prepare();
          checkTime();
        }
        if (this.#request.aborted) throw this.#request.reason;
        this.#completing = true;
      } catch (error) {
        this.#completing = true;
        await completion.rollBack(this.#working);
        throw error;
      }
      await (only ? this.step('commit', () => completion.commitInOnePhase(only)) : completion.commitInTwoPhases());
      return result;
    } finally {
      const { outcome } = completion;
      const pending = completion.handOver();
      monitor.totals[outcome === 'in-doubt' ? 'inDoubt' : outcome]++;
      monitor.events.emit('finished', { id, outcome, pending, durationMs: context.clock.now() - startedAt });
    }
  }

  async #begin(): Promise<void> {
    const members = this.#members;
    let turn: Semaphore | undefined;
    try {
      for (const [index, member] of members.entries()) {
        this.#doing = `waiting for a connection of ${member.label}`;
        const more = members[index + 1]?.rank === member.rank;
        if (more && turn === undefined) {
          await member.rank.turn.acquire(this.#request);
          turn = member.rank.turn;
        }
        const handle = await member.source.acquire(this.#request);
        if (this.#request.aborted) return void handle.release();
        this.#enlist(member, handle);
        if (more) continue;
        turn?.release();
        turn = undefined;
      }
    } catch (cause) {
      throw this.error('TX_ABORTED', cause, `it failed ${this.#doing}`);
    } finally {
      turn?.release();
    }
    this.holding = true;
    await this.#onAll('begin');
  }

  #enlist(member: Member, handle: BaseHandle<unknown>): void {
    const enlisted = new EnlistedBranch(member, branchId(this.id, member.key), handle, this.#services.calls);
    this.branches.push(enlisted);
    const revoke = (cause: unknown): void => {
      // A branch that has voted no longer needs its connection.
      if (enlisted.state === 'active' || enlisted.state === 'preparing')
        this.fail(cause, `${member.label} was taken away`);
    };
    handle.listener = { usesValue: true, revoke, retire: ignore };
  }

  async #work(work: Work<R>): Promise<R> {
    const clients = Object.fromEntries(this.branches.map(({ member, branch }) => [member.name, branch?.client]));
    const controller = this.#controller;
    this.#doing = 'the work was running';
    this.#working = true;
    try {
      return await work(clients, {
        id: this.id.text,
        get signal() {
          return controller.signal;
        },
      });
    } catch (error) {
      // A branch's refusal of a statement has passed through the work, and has yet to get the transaction's id.
      const refusal = error instanceof LeaseholdError && error.code === 'TX_ABORTED';
      throw refusal && !(error instanceof TransactionError) ? this.error('TX_ABORTED', error) : error;
    } finally {
      this.#working = false;
    }
  }

  async #prepare(): Promise<void> {
    const { logClient, monitor } = this.#services;
    const probe = logClient.probe(this.id.text);
    if (probe !== undefined) {
      this.#doing = 'waiting for the log';
      await this.#unlessAborted(() => this.#abortOnFailure(probe, 'the log is down, so nothing was prepared'));
    }
    await this.step('prepare', () => this.#unlessAborted(() => this.#onAll('prepare')));
    monitor.events.emit('prepared', { id: this.id.text });
  }

  /** Waits for all even if one fails, since a branch that has answered can be rolled back with certainty. */
  async #onAll(action: 'begin' | 'prepare'): Promise<void> {
    this.#doing = `waiting for its branches to ${action}`;
    const results = await Promise.allSettled(this.branches.map((enlisted) => enlisted[action]()));
    for (const [index, result] of results.entries()) {
      if (result.status === 'fulfilled') continue;
      throw this.error('TX_ABORTED', result.reason, `${this.branches[index]?.member.label} could not ${action}`);
    }
  }

  abort(reason: unknown): void {
    if (this.#completing || this.#request.aborted) return;
    this.#request.abort(reason);
    this.#waits.rejectAll(reason);
    this.#controller.abort(reason);
  }

  /** Aborts with `TX_ABORTED`. */
  fail(cause: unknown, what?: string): void {
    if (!this.#completing) this.abort(this.error('TX_ABORTED', cause, what));
  }

  step<V>(phase: TransactionStep['phase'], body: () => Promise<V>): Promise<V> {
    return this.#services.monitor.step({ id: this.id.text, participants: this.#names, phase }, body);
  }

  error(code: TransactionCode, cause: unknown, what?: string): TransactionError {
    const id = (this.id as TransactionId | undefined)?.text;
    return transactionError(this.#services.context.label, code, id, what, cause);
  }

  #unlessAborted<V>(start: () => Promise<V>): Promise<V> {
    if (this.#request.aborted) return Promise.reject(this.#request.reason);
    const waiting = waitOrAbort(start(), { group: this.#waits });
    // Starting may itself have caused the abort.
    if (this.#request.aborted) this.#waits.rejectAll(this.#request.reason);
    return waiting;
  }

  #abortOnFailure<V>(work: Promise<V>, what?: string): Promise<V> {
    return work.catch((cause) => Promise.reject(this.error('TX_ABORTED', cause, what)));
  }
}
