import type { Context } from '../../../core/context.js';
import type { Inspection } from '../types.js';
import type { RecoveredTransaction } from './recovered-transaction.js';

/** Logs what recovery cannot mend: each trouble once, for as long as every pass meets it again. */
export class TroubleReporter {
  readonly #context: Context;
  /** What has been reported, and whether the pass in progress has met it. */
  readonly #reported = new Map<string, boolean>();
  #stopped = false;

  constructor(context: Context) {
    this.#context = context;
  }

  beginPass(): void {
    for (const trouble of this.#reported.keys()) this.#reported.set(trouble, false);
  }

  endPass(stuck: readonly RecoveredTransaction[], unreachable: Inspection['unreachable'], now: number): void {
    for (const { participant, problem } of unreachable) {
      const message = `cannot recover on participant ${JSON.stringify(participant)}: ${problem}`;
      this.warn('unreachable', participant, message, { participant });
    }
    for (const one of stuck) {
      const { text: id, began, deadline } = one.id;
      const problem = one.where((branch) => branch.problem !== undefined)[0]?.problem;
      if (one.foreign) {
        const message = `found transaction ${id}, which was begun with another log. It holds its locks until it is recovered with that log, or finished by hand.`;
        this.warn('foreign', id, message, { id });
      } else if (unreachable.some((down) => down.problem === problem)) {
        // The one warning about the participant covers all its transactions.
      } else if (problem !== undefined || (one.heuristicBranches.length === 0 && now - deadline > deadline - began)) {
        const why = problem ?? 'A connection still has hold of one of its branches.';
        this.warn('stuck', id, `cannot finish transaction ${id} yet: ${why}`, { id });
      }
    }
    for (const [trouble, met] of this.#reported) if (!met) this.#reported.delete(trouble);
  }

  warn(event: string, subject: string, message: string, fields: Record<string, unknown>): void {
    if (!this.#stopped && this.isNew(`${event} ${subject}`)) this.#context.log('warn', event, message, fields);
  }

  isNew(trouble: string): boolean {
    const isNew = !this.#reported.has(trouble);
    this.#reported.set(trouble, true);
    return isNew;
  }

  stop(): void {
    this.#stopped = true;
  }
}
