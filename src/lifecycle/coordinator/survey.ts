import { LeaseholdError } from '../../core/errors.js';
import { describe } from '../../core/support/redact.js';
import type { Calls } from './calls.js';
import { branchId, parseId, participantKey, type TransactionId, transactionOf } from './ids.js';
import { type Journal, type Party, partiesOf } from './journal.js';
import type { Member } from './member.js';
import { type Decision, defies } from './participant.js';
import type { BranchStatus, Inspection, UnfinishedTransaction } from './types.js';

/** A transaction that this process began, and whose `run` has ended without finishing it. */
export interface Leftover {
  readonly id: TransactionId;
  readonly parties: readonly Party[];
  /** Its only branch was committed without preparing, so the participant decided and the log did not. */
  readonly onePhase: boolean;
  /** What its `run` knew. The log may have forgotten by the time that recovery gets to it. */
  readonly outcome: 'committed' | 'aborted' | 'in-doubt';
}

export interface Sighting extends BranchStatus {
  /** Through whom it can be reached. */
  member: Member | undefined;
  receipt: string | undefined;
  committedEarly?: true | undefined;
  /** Its participant's name now leads to another server, which will never be able to tell of it. */
  replaced?: boolean;
}

/** All that is known of one transaction. */
export class Case {
  readonly id: TransactionId;
  readonly foreign: boolean;
  readonly branches = new Map<string, Sighting>();
  decision: Decision | undefined;
  leftover: Leftover | undefined;
  /** Whether `branches` has them all. Only a record or a leftover from before the listing can vouch for that. */
  complete = false;

  constructor(id: TransactionId, foreign: boolean) {
    this.id = id;
    this.foreign = foreign;
  }

  get defiant(): Sighting[] {
    const { decision } = this;
    return decision === undefined ? [] : this.where((branch) => defies(branch.state, decision));
  }

  /**
   * The branches of a commit that are no longer listed, and that their participant cannot trace. A failover could still
   * bring them back, because only `finish` and `outcome` promise a durable answer.
   */
  get unconfirmed(): Sighting[] {
    if (this.decision !== 'commit') return [];
    const traceable = ({ receipt, member }: Sighting): boolean =>
      receipt !== undefined && !!member?.participant.outcome;
    return this.where((branch) => branch.state === 'unknown' && !traceable(branch));
  }

  /** Whether every branch has ended, and none against the decision. */
  get over(): boolean {
    const open = this.where(({ state }) => state === 'prepared' || state === 'unreachable');
    return open.length === 0 && this.defiant.length === 0;
  }

  /** Whether something has gone wrong. A branch that only this process cannot see may be fine in the one that runs it. */
  get troubled(): boolean {
    const refused = this.where(({ state, problem }) => state === 'prepared' && problem !== undefined);
    return this.defiant.length > 0 || refused.length > 0;
  }

  where(test: (branch: Sighting) => boolean): Sighting[] {
    return [...this.branches.values()].filter(test);
  }

  status(now: number): UnfinishedTransaction {
    return {
      id: this.id.text,
      ageMs: Math.max(Math.round(now - this.id.began), 0),
      decision: this.foreign ? 'foreign' : (this.decision ?? 'undecided'),
      heuristic: this.defiant.length > 0,
      branches: [...this.branches.values()].map(({ id, participant, state, problem }) =>
        problem === undefined ? { id, participant, state } : { id, participant, state, problem },
      ),
    };
  }
}

/** A busy system always has many young records that their own processes are about to finish. They are passed over. */
const YOUNG_MS = 1000;

/** After this many timeouts in a row, a participant's other branches wait for the next pass. Each would take as long. */
const MOST_TIMEOUTS = 2;

export interface Survey extends Omit<Inspection, 'unfinished'> {
  /** Oldest first. */
  cases: Case[];
}

export interface Scope {
  readonly key: string;
  readonly journal: Journal;
  readonly members: ReadonlyMap<string, Member>;
}

/** Calls `act` for each branch: participants in parallel, and each one's branches in turn. A failure is its `problem`. */
export async function eachBranch(
  calls: Calls,
  branches: readonly Sighting[],
  act: (branch: Sighting, member: Member, value: unknown) => Promise<BranchStatus['state']>,
): Promise<void> {
  const members = new Set(branches.flatMap((branch) => branch.member ?? []));
  const visit = async (member: Member): Promise<void> => {
    let timeouts: unknown[] = [];
    for (const branch of branches.filter((one) => one.member === member)) {
      try {
        if (timeouts.length >= MOST_TIMEOUTS) throw timeouts[0];
        branch.state = await member.call(calls, (value) => act(branch, member, value));
        timeouts = [];
      } catch (error) {
        if (error instanceof LeaseholdError && error.code === 'TIMEOUT') timeouts.push(error);
        branch.problem = describe(error);
        branch.replaced = error instanceof LeaseholdError && error.code === 'UNSUPPORTED';
        if (branch.state !== 'prepared') branch.state = 'unreachable';
      }
    }
  };
  await Promise.all([...members].map(visit));
}

/** Marks those of these prepared branches that have since gone. Each participant is asked once, and may fail to answer. */
export async function listAgain(calls: Calls, branches: readonly Sighting[]): Promise<void> {
  const list = async (member: Member): Promise<void> => {
    const listed = await member.call(calls, (value) => member.participant.prepared(value));
    const ids = new Set(listed.map(({ id }) => id));
    for (const branch of branches) if (branch.member === member && !ids.has(branch.id)) branch.state = 'unknown';
  };
  await Promise.allSettled([...new Set(branches.flatMap((branch) => branch.member ?? []))].map(list));
}

/**
 * Gathers a coordinator's unfinished transactions, and changes nothing. The log is read before the participants:
 * a commit is recorded only when all its branches are prepared, so one that is then not listed has ended.
 * `log` is the key of the log, if that exists.
 */
export async function survey(
  scope: Scope,
  calls: Calls,
  log: string | undefined,
  leftovers: readonly Leftover[],
): Promise<Survey> {
  const { key, journal, members } = scope;
  const others = new Set<string>();
  const cases = new Map<string, Case>();
  const caseOf = (id: TransactionId): Case => {
    const found = cases.get(id.text) ?? new Case(id, id.log !== log);
    cases.set(id.text, found);
    return found;
  };
  const expect = (id: TransactionId, parties: readonly Party[]): Case => {
    const found = caseOf(id);
    found.complete = true;
    for (const { participant, receipt, committedEarly } of parties) {
      const member = members.get(participant);
      const branch = branchId(id, member?.key ?? participantKey(participant));
      const state = committedEarly ? 'committed' : 'unknown';
      found.branches.set(branch, { id: branch, participant, member, receipt, committedEarly, state });
    }
    return found;
  };

  for (const record of log === undefined ? [] : await journal.unfinished(calls)) {
    const id = parseId(record.id);
    if (id?.coordinator === key) expect(id, partiesOf(record)).decision = record.decision;
    else if (id !== undefined) others.add(id.text);
  }
  for (const leftover of leftovers) expect(leftover.id, leftover.parties).leftover = leftover;

  const problems = new Map<Member | undefined, string>();
  const list = async (member: Member): Promise<void> => {
    for (const listed of await member.call(calls, (value) => member.participant.prepared(value))) {
      const id = transactionOf(listed.id);
      if (id !== undefined && id.coordinator !== key) others.add(id.text);
      if (id?.coordinator !== key) continue;
      const { branches } = caseOf(id);
      const known = branches.get(listed.id);
      const owner = [...members.values()].find((one) => listed.id === branchId(id, one.key));
      // Participants on one server see each other's branches. Any of them can finish one, but its own comes first.
      if (known?.state === 'prepared' && member !== owner) continue;
      const participant = known?.participant ?? owner?.name;
      const receipt = known?.receipt ?? listed.receipt;
      branches.set(listed.id, { id: listed.id, participant, member, receipt, state: 'prepared' });
    }
  };
  await Promise.all([...members.values()].map((one) => list(one).catch((error) => problems.set(one, describe(error)))));
  const unreachable = [...problems].map(([member, problem]) => ({ participant: member?.name ?? '', problem }));

  problems.set(undefined, 'This coordinator has no participant of that name.');
  for (const branch of [...cases.values()].flatMap((one) => one.where(({ state }) => state !== 'prepared'))) {
    branch.problem = problems.get(branch.member);
    if (branch.problem !== undefined) branch.state = 'unreachable';
  }

  const now = journal.now();
  const young = ({ began, deadline }: TransactionId): boolean => now < Math.min(began + YOUNG_MS, deadline);
  const found = [...cases.values()].filter((one) => !one.over || one.leftover || !young(one.id));
  const gone = found.flatMap((one) => one.where(({ state, receipt }) => state === 'unknown' && receipt !== undefined));
  await eachBranch(calls, gone, (branch, member, value) => member.trace(value, branch.receipt));

  const unread = found.filter((one) => !one.foreign && one.decision === undefined);
  const answers = await journal.read(
    calls,
    unread.map((one) => one.id.text),
  );
  for (const [index, one] of unread.entries()) one.decision = answers[index];
  return {
    cases: found.sort((a, b) => a.id.began - b.id.began),
    unreachable,
    ...(others.size > 0 && { underOtherNames: others.size }),
    ...(log === undefined && { logMissing: true }),
  };
}
