import { detached, ignore } from '../../core/async.js';
import { Backoff } from '../../core/backoff.js';
import { Alarm } from '../../core/clock.js';
import type { Context } from '../../core/context.js';
import { LeaseholdError } from '../../core/errors.js';
import { describe } from '../../core/redact.js';
import { Calls } from './calls.js';
import type { TransactionId } from './ids.js';
import { recordOf } from './journal.js';
import type { Monitor } from './monitor.js';
import type { Decision } from './participant.js';
import {
  Case,
  eachBranch,
  type Leftover,
  listAgain,
  type Scope,
  type Sighting,
  type Survey,
  survey,
} from './survey.js';
import type { Inspection, RecoveryReport } from './types.js';

export interface RecoverySettings extends Scope {
  readonly context: Context;
  readonly monitor: Monitor;
  readonly everyMs: number;
  /** The ids of the transactions that `run` is still seeing to. */
  running(): ReadonlySet<string | undefined>;
}

/** Finishes the transactions that their own `run` did not, one pass at a time. */
export class Recovery {
  /** The pass in progress. Never rejects. */
  current: Promise<void> | undefined;
  /** How many participants the last pass could not ask. */
  unreachable = 0;
  readonly #settings: RecoverySettings;
  readonly #calls: Calls;
  readonly #alarm: Alarm;
  readonly #backoff: Backoff;
  readonly #leftovers = new Map<string, Leftover>();
  /** What the last pass left, other than transactions that may simply be in flight. */
  #stuck = new Map<string, TransactionId>();
  /** What has been reported, and whether the pass in progress has met it again. Each trouble is reported once. */
  readonly #reported = new Map<string, boolean>();
  #next: Promise<RecoveryReport> | undefined;
  #stopped = false;

  constructor(settings: RecoverySettings) {
    const { context } = settings;
    this.#settings = settings;
    this.#calls = new Calls(context, context.background);
    this.#alarm = new Alarm(context.clock, () => void this.request().catch(ignore));
    this.#backoff = new Backoff(context.clock);
    this.#wakeIn(0);
  }

  get unfinished(): TransactionId[] {
    const others = [...this.#stuck.values()].filter((id) => !this.#leftovers.has(id.text));
    return [...others, ...[...this.#leftovers.values()].map(({ id }) => id)];
  }

  takeOver(leftover: Leftover): void {
    this.#leftovers.set(leftover.id.text, leftover);
    this.#wakeIn(this.#backoff.failures === 0 ? 50 : 1000);
  }

  has(id: string): boolean {
    return this.#leftovers.has(id);
  }

  /** A pass that starts after this call. Callers share it. */
  request(): Promise<RecoveryReport> {
    this.#next ??= detached(async () => {
      await this.current;
      this.#next = undefined;
      const pass = this.#pass();
      this.current = pass.then(ignore, ignore);
      return pass;
    });
    return this.#next;
  }

  async look(calls: Calls, { createLog = false } = {}): Promise<Survey> {
    const { journal } = this.#settings;
    const leftovers = [...this.#leftovers.values()];
    return survey(this.#settings, calls, await (createLog ? journal.open(calls) : journal.find(calls)), leftovers);
  }

  async resolve(calls: Calls, id: TransactionId, action: Decision | 'forget'): Promise<Inspection> {
    const { context, journal } = this.#settings;
    const refuse = (why: string): never => {
      throw new LeaseholdError('TX_REFUSED', `${context.label} will not ${action} transaction ${id.text}: ${why}`);
    };
    const { cases, unreachable } = await this.look(calls);
    const seen = cases.find((one) => one.id.text === id.text);
    const found = seen ?? new Case(id, id.log !== journal.key);
    if (found.foreign) refuse('it was begun with another log, which alone knows its decision.');
    if (action === 'forget') {
      // The record goes for good, so what looks ended has to be durably so.
      if (found.unconfirmed.length > 0) {
        found.decision = await journal.confirm(calls, id.text);
        await eachBranch(calls, found.unconfirmed, (branch, member, value) =>
          member.finish(value, branch.id, branch.receipt, 'commit'),
        );
      }
      if (found.where(({ state }) => state === 'prepared').length > 0) refuse('it still has a prepared branch.');
      // If the record went, a branch that is merely out of reach would be rolled back when it reappears.
      const [away] = found.where(({ state, replaced }) => state === 'unreachable' && !replaced);
      if (away && found.decision === 'commit') {
        refuse(`participant ${JSON.stringify(away.participant)} may still hold a branch. ${away.problem}`);
      }
      this.#close(found);
      await journal.flush();
      return { unfinished: [], unreachable };
    }
    if (found.leftover?.onePhase || (id.lone && !seen)) refuse('it has one participant, and nothing prepared.');
    if (action === 'abort') await this.#decide(calls, [found]);
    else found.decision = await journal.confirm(calls, id.text);
    if (action === 'commit' && found.decision === undefined) {
      refuse('the log has no decision to commit, so some of its branches may never have prepared.');
    }
    const forgotten = 'the log no longer knows of it, and nothing of it is prepared.';
    if (found.decision === undefined && !seen) refuse(forgotten);
    if ((found.decision ?? action) !== action) refuse(`the log has decided to ${found.decision} it.`);
    await this.#carryOut(calls, [found]);
    await journal.flush();
    // It may have been committed and forgotten since it was seen. Only a branch that was rolled back shows otherwise.
    const rolledBack = found.where(({ state }) => state === 'aborted').length > 0;
    if (found.decision === undefined && found.over && !rolledBack) refuse(forgotten);
    return { unfinished: found.over ? [] : [found.status(journal.now())], unreachable };
  }

  reportHeuristic(id: string, decision: Decision, branch: string, participant: string | undefined): void {
    if (this.#isNews(`heuristic ${branch}`)) this.#settings.monitor.heuristic(id, decision, participant);
  }

  stop(reason: LeaseholdError): void {
    this.#stopped = true;
    this.#alarm.cancel();
    this.#calls.cut(reason);
  }

  async #pass(): Promise<RecoveryReport> {
    const { journal, monitor, everyMs, running } = this.#settings;
    const calls = this.#calls;
    this.#alarm.cancel();
    for (const trouble of this.#reported.keys()) this.#reported.set(trouble, false);
    try {
      const { cases, unreachable, ...rest } = await this.look(calls, { createLog: true });
      const now = journal.now();
      const busy = running();
      const idle = cases.filter((one) => !busy.has(one.id.text));
      const due = idle.filter((one) => !one.foreign && (one.decision || one.leftover || one.id.deadline <= now));
      await this.#decide(calls, due);
      const finished = await this.#carryOut(calls, due);
      await journal.flush();
      // A server can come back from a crash or a failover with a branch prepared again that it had finished. That branch
      // needs its record, so nothing is forgotten until every participant has been seen, and such branches have ended.
      // Even a record that was read as unfinished may have been marked finished since, on the word of its own run.
      const needsRecord = (one: Case): boolean =>
        one.complete ? one.where(({ state }) => state === 'prepared').length > 0 : !one.over;
      const returned = cases.filter((one) => one.decision === 'commit' && needsRecord(one));
      const keepFrom = returned.reduce((least, { id }) => Math.min(least, id.deadline), Infinity);
      if (unreachable.length === 0) await journal.forget(calls, keepFrom);

      const left = idle.filter((one) => !one.over);
      // Any other may be in flight in another process.
      const stuck = left.filter((one) => one.foreign || one.leftover || one.id.deadline <= now || one.troubled);
      this.#stuck = new Map(stuck.map(({ id }) => [id.text, id]));
      this.unreachable = unreachable.length;
      this.#report({ cases: stuck, unreachable });
      const troubled = unreachable.length > 0 || stuck.some((one) => !one.foreign && one.defiant.length === 0);
      if (!troubled) this.#backoff.reset();
      this.#wakeIn(troubled ? this.#backoff.nextDelay(everyMs) : everyMs);
      for (const { id } of left) if (!this.#stuck.has(id.text)) this.#wakeIn(id.deadline - journal.now());

      const ids = (decision: Decision): string[] =>
        finished.filter((one) => (one.decision ?? 'abort') === decision).map((one) => one.id.text);
      const unfinished = left.map((one) => one.status(journal.now()));
      return { committed: ids('commit'), aborted: ids('abort'), unfinished, unreachable, ...rest };
    } catch (err) {
      if (!this.#stopped) monitor.totals.recoveryFailed++;
      this.#warn('recovery-failed', '', `could not recover, and will try again: ${describe(err)}`, { err });
      this.#wakeIn(this.#backoff.nextDelay(everyMs));
      throw err;
    }
  }

  /**
   * Proposes to abort each, and takes the log's answer. That goes for those known to be decided too, because only
   * `decide` promises that an answer is durable. A commit in one phase is the participant's to tell, and is copied.
   */
  async #decide(calls: Calls, cases: readonly Case[]): Promise<void> {
    const told = (one: Case, state: string): boolean => one.where((branch) => branch.state === state).length > 0;
    const asked = cases.filter((one) => !one.leftover?.onePhase || told(one, 'committed') || told(one, 'aborted'));
    const records = asked.map((one) => {
      const parties = [...one.branches.values()].flatMap(({ participant, receipt, committedEarly }) =>
        participant === undefined ? [] : [{ participant, receipt, committedEarly }],
      );
      return recordOf(one.id, one.leftover?.onePhase && told(one, 'committed') ? 'commit' : 'abort', parties);
    });
    const answers = await this.#settings.journal.decide(calls, records);
    for (const [index, one] of asked.entries()) {
      // The log may have forgotten a commit that this process still remembers.
      one.decision = answers[index] ?? (one.leftover?.outcome === 'committed' ? 'commit' : undefined);
    }
  }

  /** Gives those that it finished. No decision means behind the fence, where nothing still prepared can be committed. */
  async #carryOut(calls: Calls, cases: readonly Case[]): Promise<Case[]> {
    const { context, monitor } = this.#settings;
    await this.#warnOfPresumedAborts(calls, cases);
    const decisions = new Map(
      cases.flatMap((one) =>
        [...one.where(({ state }) => state === 'prepared'), ...one.unconfirmed].map(
          (branch) => [branch, one.decision ?? 'abort'] as const,
        ),
      ),
    );
    const touched = new Set<string>();
    await eachBranch(calls, [...decisions.keys()], async (branch, member, value) => {
      const state = await member.finish(value, branch.id, branch.receipt, decisions.get(branch) as Decision);
      if (branch.state === 'prepared' && state !== 'prepared') touched.add(branch.id);
      return state;
    });
    const finished: Case[] = [];
    for (const one of cases) {
      const [id, decision] = [one.id.text, one.decision ?? 'abort'];
      for (const branch of one.defiant) this.reportHeuristic(id, decision, branch.id, branch.participant);
      // The log tracks it from here, so that an operator's "forget" in another process counts for this one too.
      if (one.defiant.length > 0) this.#leftovers.delete(id);
      if (!one.over) continue;
      // A commit that was recorded after the survey began may have branches that the survey did not see.
      if (one.complete || one.decision === 'abort') this.#close(one);
      // Branches that were gone from behind the fence may as well have been committed.
      const known = one.decision !== undefined || one.where(({ state }) => state === 'aborted').length > 0;
      if (!known || !(one.leftover || one.where((branch) => touched.has(branch.id)).length > 0)) continue;
      finished.push(one);
      monitor.totals.recovered++;
      context.log('info', 'recovered', `recovered transaction ${id}: ${decision}.`, { id, decision });
      monitor.events.emit('recovered', { id, decision });
    }
    return finished;
  }

  /**
   * Warns before the rollback, after which a lost reply or a crash would leave nothing to warn of. The branches are
   * listed again first, since they may have been committed and forgotten in the meantime.
   */
  async #warnOfPresumedAborts(calls: Calls, cases: readonly Case[]): Promise<void> {
    const prepared = (one: Case): Sighting[] => one.where(({ state }) => state === 'prepared');
    const presumed = cases.filter((one) => one.decision === undefined && one.leftover?.outcome !== 'aborted');
    await listAgain(calls, presumed.flatMap(prepared));
    for (const one of presumed.filter((one) => prepared(one).length > 0)) {
      const id = one.id.text;
      const message = `is rolling back transaction ${id}, which is older than anything that the log keeps. If a participant was restored from a backup or lost its latest commits, the transaction may have committed elsewhere: compare the data.`;
      this.#warn('presumed-abort', id, message, { id });
    }
  }

  #close({ id, decision }: Case): void {
    this.#leftovers.delete(id.text);
    this.#stuck.delete(id.text);
    if (decision !== undefined) this.#settings.journal.finish(id.text);
  }

  #report({ cases, unreachable }: Survey): void {
    const now = this.#settings.journal.now();
    for (const { participant, problem } of unreachable) {
      const message = `cannot recover on participant ${JSON.stringify(participant)}: ${problem}`;
      this.#warn('unreachable', participant, message, { participant });
    }
    for (const one of cases) {
      const { text: id, began, deadline } = one.id;
      const problem = one.where((branch) => branch.problem !== undefined)[0]?.problem;
      if (one.foreign) {
        const message = `found transaction ${id}, which was begun with another log. It holds its locks until it is recovered with that log, or finished by hand.`;
        this.#warn('foreign', id, message, { id });
      } else if (unreachable.some((down) => down.problem === problem)) {
        // The one warning about the participant speaks for all its transactions.
      } else if (problem !== undefined || (one.defiant.length === 0 && now - deadline > deadline - began)) {
        const why = problem ?? 'A connection still has hold of one of its branches.';
        this.#warn('stuck', id, `cannot finish transaction ${id} yet: ${why}`, { id });
      }
    }
    for (const [trouble, met] of this.#reported) if (!met) this.#reported.delete(trouble);
  }

  #warn(event: string, subject: string, message: string, fields: Record<string, unknown>): void {
    if (!this.#stopped && this.#isNews(`${event} ${subject}`))
      this.#settings.context.log('warn', event, message, fields);
  }

  #isNews(trouble: string): boolean {
    const news = !this.#reported.has(trouble);
    this.#reported.set(trouble, true);
    return news;
  }

  #wakeIn(delayMs: number): void {
    const { context, everyMs } = this.#settings;
    if (!this.#stopped && everyMs !== Infinity) this.#alarm.by(context.clock.now() + Math.max(delayMs, 0));
  }
}
