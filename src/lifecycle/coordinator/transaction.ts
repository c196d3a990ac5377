import type { Context } from '../../core/context.js';
import { LeaseholdError } from '../../core/errors.js';
import { ignore } from '../../core/support/async.js';
import type { Handle } from '../../core/types.js';
import { type AbortListener, listen, unlisten } from '../../core/waiting/abort.js';
import { AcquireContext } from '../../core/waiting/acquire-context.js';
import type { Calls } from './calls.js';
import { type TransactionCode, TransactionError, transactionError } from './errors.js';
import { branchId, newId, type TransactionId } from './ids.js';
import { type Answer, type Journal, recordOf } from './journal.js';
import { Leg } from './leg.js';
import type { Member } from './member.js';
import type { Monitor } from './monitor.js';
import type { Decision } from './participant.js';
import type { Recovery } from './recovery.js';
import type { Transaction, TransactionStep } from './types.js';
import { View } from './view.js';

/** What a coordinator's transactions share. */
export interface Services {
  readonly context: Context;
  readonly key: string;
  readonly calls: Calls;
  readonly journal: Journal;
  readonly monitor: Monitor;
  readonly recovery: Recovery;
}

export type Work<R> = (clients: Record<string, unknown>, transaction: Transaction) => R | PromiseLike<R>;

/** One call of `run`. Until it is sealed, an abort wins over whatever it waits for; afterwards, none counts. */
export class Run<R> implements AbortListener {
  /** Set once the log is open. */
  id!: TransactionId;
  /** Whether it has all its values. Until then it is a waiter, which `close` turns away. */
  holding = false;
  readonly #services: Services;
  readonly #members: readonly Member[];
  readonly #names: readonly string[];
  readonly #legs: Leg[] = [];
  /** Holds the abort, and passes it to the acquire in progress. */
  readonly #request: AcquireContext;
  #doing = 'opening the log';
  #sealed = false;
  #working = false;
  #outcome: 'committed' | 'aborted' | 'in-doubt' = 'aborted';
  #interrupt: (reason: unknown) => void = ignore;
  #view: View | undefined;

  /** `members` are in the order of their ranks. */
  constructor(services: Services, members: readonly Member[]) {
    this.#services = services;
    this.#members = members;
    this.#names = members.map((member) => member.name);
    this.#request = new AcquireContext(services.context, undefined, false);
  }

  async start(work: Work<R>, timeoutMs: number, signal: AbortSignal | undefined): Promise<R> {
    const { context, journal, key } = this.#services;
    const startedAt = context.clock.now();
    const expire = (): void =>
      this.fail(new LeaseholdError('TIMEOUT', `Its timeout of ${timeoutMs} ms ran out while ${this.#doing}.`));
    const deadline = context.foreground.add(startedAt + timeoutMs, { expire });
    listen(signal, this);
    try {
      const log = journal.key ?? (await this.#race(() => journal.opened().catch((cause) => this.#throw(cause))));
      this.id = newId(log, key, journal.now(), timeoutMs, this.#members.length === 1);
      // A blocked event loop runs no timer, so the clock is read before each point of no return.
      const checkTime = (): unknown => context.clock.now() < deadline.at || expire();
      return await this.#step('transaction', () => this.#transact(work, checkTime, startedAt));
    } finally {
      context.foreground.cancel(deadline);
      unlisten(signal, this);
    }
  }

  abort(reason: unknown): void {
    if (this.#sealed || this.#request.aborted) return;
    this.#request.abort(reason);
    this.#interrupt(reason);
    if (this.#view) View.abort(this.#view, reason);
  }

  /** Aborts with `TX_ABORTED`. */
  fail(cause: unknown, what?: string): void {
    if (!this.#sealed) this.abort(this.#error('TX_ABORTED', cause, what));
  }

  async #transact(work: Work<R>, checkTime: () => unknown, startedAt: number): Promise<R> {
    const { context, journal, monitor } = this.#services;
    const id = this.id.text;
    monitor.totals.began++;
    monitor.events.emit('began', { id, participants: this.#names });
    try {
      let result: R;
      let alone: Leg | undefined;
      try {
        await this.#step('begin', () => this.#race(() => this.#begin()));
        result = await this.#step('work', () => this.#race(() => this.#work(work)));
        checkTime();
        alone = this.id.lone && this.#legs[0]?.branch?.commit ? this.#legs[0] : undefined;
        if (alone) alone.handle.checkExpiry();
        else {
          const probe = journal.probe(id);
          if (probe !== undefined) await this.#awaitLog(probe);
          await this.#step('prepare', () => this.#race(() => this.#onAll('prepare')));
          monitor.events.emit('prepared', { id });
          checkTime();
        }
        if (this.#request.aborted) throw this.#request.reason;
        this.#sealed = true;
      } catch (error) {
        this.#sealed = true;
        await this.#end('abort');
        this.#throwIfDefied('abort');
        throw error;
      }
      await (alone ? this.#step('commit', () => this.#commitAlone(alone)) : this.#commit());
      return result;
    } finally {
      const outcome = this.#outcome;
      const pending = this.#handOver();
      monitor.totals[outcome === 'in-doubt' ? 'inDoubt' : outcome]++;
      monitor.events.emit('finished', { id, outcome, pending, durationMs: context.clock.now() - startedAt });
    }
  }

  async #begin(): Promise<void> {
    const members = this.#members;
    let turn: Handle<unknown> | undefined;
    try {
      for (const [index, member] of members.entries()) {
        this.#doing = `waiting for a connection of ${member.label}`;
        const more = members[index + 1]?.rank === member.rank;
        if (more) turn ??= await member.turn.acquire(this.#request);
        const handle = await member.source.acquire(this.#request);
        if (this.#request.aborted) return void handle.release();
        const leg = new Leg(member, branchId(this.id, member.key), handle, this.#services.calls);
        this.#legs.push(leg);
        // A branch that has voted no longer needs its connection.
        const revoke = (cause: unknown): void => {
          if (leg.state === 'active' || leg.state === 'unsure') this.fail(cause, `${member.label} was taken away`);
        };
        handle.listener = { usesValue: true, revoke, retire: ignore };
        if (more) continue;
        void turn?.release();
        turn = undefined;
      }
    } catch (cause) {
      this.#throw(cause, `it failed ${this.#doing}`);
    } finally {
      void turn?.release();
    }
    this.holding = true;
    await this.#onAll('begin');
  }

  async #work(work: Work<R>): Promise<R> {
    const clients = Object.fromEntries(this.#legs.map((leg) => [leg.member.name, leg.branch?.client]));
    this.#view = new View(this.id.text);
    this.#doing = 'the work was running';
    this.#working = true;
    try {
      return await work(clients, this.#view);
    } catch (error) {
      // A branch's refusal of a statement has passed through the work, and has yet to get the transaction's id.
      const refusal = error instanceof LeaseholdError && error.code === 'TX_ABORTED';
      if (refusal && !(error instanceof TransactionError)) this.#throw(error);
      throw error;
    } finally {
      this.#working = false;
    }
  }

  #awaitLog(probe: Promise<unknown>): Promise<unknown> {
    this.#doing = 'waiting for the log';
    const refused = probe.catch((cause) => this.#throw(cause, 'the log is down, so nothing was prepared'));
    refused.catch(ignore);
    return this.#race(() => refused);
  }

  /** Waits for all even if one fails, since a branch that has answered can be rolled back with certainty. */
  async #onAll(action: 'begin' | 'prepare'): Promise<void> {
    this.#doing = `waiting for its branches to ${action}`;
    const results = await Promise.allSettled(this.#legs.map((leg) => leg[action]()));
    for (const [index, result] of results.entries()) {
      if (result.status === 'rejected')
        this.#throw(result.reason, `${this.#members[index]?.label} could not ${action}`);
    }
  }

  async #commit(): Promise<void> {
    const { journal, monitor } = this.#services;
    const durable = this.#legs.filter((leg) => leg.durable);
    const record = recordOf(
      this.id,
      'commit',
      durable.map((leg) => leg.party),
    );
    let answer: Answer;
    for (const leg of durable) leg.offer();
    try {
      answer = await this.#step('decide', () => journal.commit(record));
    } catch (cause) {
      this.#outcome = 'in-doubt';
      await Promise.all(this.#legs.map((leg) => leg.leave(cause)));
      throw this.#error('TX_IN_DOUBT', cause, 'the log did not confirm its decision');
    }
    const decision = answer ?? 'abort';
    if (answer !== undefined) monitor.events.emit('decided', { id: record.id, decision });
    await this.#end(decision);

    // With no record left, an earlier try may have won, and been carried out and forgotten. The branches can tell.
    const some = (fate: string): boolean => durable.some((leg) => leg.fate === fate);
    if (answer === 'commit' || (answer === undefined && some('committed') && !some('aborted')))
      this.#outcome = 'committed';
    else if (answer === undefined && durable.length > 0 && !some('aborted')) {
      this.#outcome = 'in-doubt';
      throw this.#error('TX_IN_DOUBT', undefined, 'it was held up for so long that the log no longer knows of it');
    }
    this.#throwIfDefied(this.#outcome === 'committed' ? 'commit' : 'abort');
    if (this.#outcome === 'aborted')
      throw this.#error('TX_ABORTED', undefined, 'recovery or an operator decided first');
    if (!some('prepared')) journal.finish(record.id);
  }

  async #commitAlone(leg: Leg): Promise<void> {
    const { member } = leg;
    try {
      await leg.commitAlone();
    } catch (cause) {
      if (cause instanceof LeaseholdError && cause.code === 'TX_ABORTED') {
        await leg.end('abort');
        this.#throwIfDefied('abort');
        this.#throw(cause.cause ?? cause, `${member.label} could not commit`);
      }
      await leg.leave(cause);
      const { receipt } = leg.party;
      if (receipt === undefined) leg.fate = 'unknown';
      else
        leg.fate = await member
          .call(this.#services.calls, (value) => member.trace(value, receipt))
          .catch(() => leg.fate);
      if (leg.fate === 'aborted') this.#throw(cause, `${member.label} could not commit`);
      if (leg.fate !== 'committed') {
        this.#outcome = 'in-doubt';
        throw this.#error('TX_IN_DOUBT', cause, `${member.label} did not confirm its commit`);
      }
    }
    this.#outcome = 'committed';
  }

  #end(decision: Decision): Promise<unknown> {
    const phase = decision === 'commit' ? 'commit' : 'rollback';
    return this.#step(phase, () => Promise.all(this.#legs.map((leg) => leg.end(decision, this.#working))));
  }

  #defiant(decision: Decision): Leg[] {
    return this.#legs.filter((leg) => leg.defies(decision));
  }

  #throwIfDefied(decision: Decision): void {
    const [leg] = this.#defiant(decision);
    if (leg === undefined) return;
    const what = leg.branch?.committedEarly
      ? `the work ended its transaction on ${leg.member.label} itself, where some of it may have committed`
      : `${leg.member.label} was ${leg.fate} by someone else${leg.fate === 'aborted' ? ', or its server lost the branch' : ''}`;
    throw this.#error('TX_HEURISTIC', undefined, what);
  }

  /** Gives recovery whatever is not over. */
  #handOver(): boolean {
    const { recovery } = this.#services;
    const decision = this.#outcome === 'committed' ? 'commit' : 'abort';
    const defiant = this.#outcome === 'in-doubt' ? [] : this.#defiant(decision);
    if (defiant.length === 0 && !this.#legs.some((leg) => leg.fate === 'prepared')) return false;
    const left = this.#legs.filter((leg) => leg.durable || leg.fate === 'prepared' || defiant.includes(leg));
    const onePhase = defiant.length === 0 && !left[0]?.durable;
    recovery.takeOver({ id: this.id, parties: left.map((leg) => leg.party), onePhase, outcome: this.#outcome });
    for (const leg of defiant) recovery.reportHeuristic(this.id.text, decision, leg.id, leg.member.name);
    return true;
  }

  #race<V>(start: () => Promise<V>): Promise<V> {
    if (this.#request.aborted) return Promise.reject(this.#request.reason);
    return new Promise((resolve, reject) => {
      this.#interrupt = reject;
      start().then(resolve, reject);
    });
  }

  #step<V>(phase: TransactionStep['phase'], body: () => Promise<V>): Promise<V> {
    return this.#services.monitor.step({ id: this.id.text, participants: this.#names, phase }, body);
  }

  #throw(cause: unknown, what?: string): never {
    throw this.#error('TX_ABORTED', cause, what);
  }

  #error(code: TransactionCode, cause: unknown, what?: string): TransactionError {
    return transactionError(
      this.#services.context.label,
      code,
      (this.id as TransactionId | undefined)?.text,
      what,
      cause,
    );
  }
}
