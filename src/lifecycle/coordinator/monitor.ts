import type { Context } from '../../core/context.js';
import { guarded, ignore } from '../../core/support/async.js';
import { Events } from '../../core/support/events.js';
import { checkArgument, is } from '../../core/support/options.js';
import type { Decision } from './participant.js';
import type { CoordinatorEvents, CoordinatorStats, TransactionInterceptor, TransactionStep } from './types.js';

/** What a coordinator tells the outside: totals, events and steps. Nothing here can affect a transaction. */
export class Monitor {
  readonly events: Events<CoordinatorEvents>;
  readonly totals: CoordinatorStats['totals'] = {
    began: 0,
    committed: 0,
    aborted: 0,
    inDoubt: 0,
    heuristic: 0,
    recovered: 0,
    recoveryFailed: 0,
  };
  readonly #context: Context;
  /** Outermost first. Replaced, never changed, so that one may be removed during a step. */
  #interceptors: readonly { readonly around: TransactionInterceptor }[] = [];

  constructor(context: Context) {
    this.#context = context;
    this.events = new Events(context, [
      'began',
      'prepared',
      'decided',
      'finished',
      'retrying',
      'recovered',
      'heuristic',
    ]);
  }

  intercept(around: TransactionInterceptor): () => void {
    checkArgument(this.#context.label, 'the interceptor', around, is.function);
    const added = { around };
    this.#interceptors = [...this.#interceptors, added];
    return () => {
      this.#interceptors = this.#interceptors.filter((other) => other !== added);
    };
  }

  /** Runs `body` exactly once, at once, inside the interceptors. */
  step<R>(step: TransactionStep, body: () => Promise<R>, interceptors = this.#interceptors): Promise<R> {
    const outer = interceptors[0];
    if (outer === undefined) return body();
    let running: Promise<R> | undefined;
    const proceed = (): Promise<R> => {
      running ??= this.step(step, body, interceptors.slice(1));
      return running;
    };
    guarded(
      () => outer.around(step, proceed),
      // An interceptor that passes on the step's own rejection has not failed.
      (error) => {
        const report = (own?: unknown): unknown => own === error || this.#context.failed('an interceptor', error);
        proceed()
          .then(ignore, (own: unknown) => own)
          .then(report);
      },
    );
    return proceed();
  }

  heuristic(id: string, decision: Decision, participant: string | undefined): void {
    this.totals.heuristic++;
    const message = `found that participant ${JSON.stringify(participant)} ended transaction ${id} against the decision to ${decision}. Repair the data, then resolve it with "forget".`;
    this.#context.log('error', 'heuristic', message, { id, decision, participant });
    this.events.emit('heuristic', { id, decision, participant });
  }
}
