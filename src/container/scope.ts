import { LeaseholdError } from '../core/errors.js';
import { adopt } from '../core/recipes/adopt.js';
import { DONE } from '../core/support/async.js';
import type { AcquireOptions, CloseOptions, Handle, Resource, Source } from '../core/types.js';
import { type AbortListener, listen, unlisten } from '../core/waiting/abort.js';
import { Lifetime } from './lifetime.js';
import type { Run } from './run.js';
import { type Lender, type Loan, ScopedResource } from './scoped-resource.js';
import { type Key, keyRule, type Provided, type Scope, type TypedKey } from './token.js';
import type { Wiring } from './wiring.js';

/** Options of `scope`. */
export interface ScopeOptions {
  /** Ends every wait of the scope, present and future, as when a client disconnects. Held values stay held. */
  signal?: AbortSignal | undefined;
}

export class RequestScope extends Lifetime implements Scope, Lender, AbortListener {
  readonly loans = new Set<Loan<unknown>>();
  readonly #wiring: Wiring;
  readonly #run: Run;
  readonly #given: AbortSignal | undefined;
  readonly #views: ScopedResource<unknown>[] = [];
  /** The views behind `acquire`, one for each resource. */
  readonly #own = new Map<Source<unknown>, ScopedResource<unknown>>();
  #controller: AbortController | undefined;
  #aborted: { reason: unknown } | undefined;

  constructor(wiring: Wiring, run: Run, signal: AbortSignal | undefined) {
    super(run.context);
    this.#wiring = wiring;
    this.#run = run;
    this.#given = signal;
    // First in, so last out: an instance may need its handle while it closes.
    this.sources.push({ ready: () => DONE, close: this.#lastPart() });
    run.scopes.add(this);
    if (signal?.aborted) this.abort(signal.reason);
    else listen(signal, this);
  }

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.#aborted !== undefined) this.#controller.abort(this.#aborted.reason);
    return this.#controller.signal;
  }

  get<K extends Key>(key: K): Provided<K> {
    if (this.closed && !this.#run.scopes.has(this)) throw this.closedError();
    return this.#wiring.get(key, this) as Provided<K>;
  }

  async acquire<T>(resource: TypedKey<Source<T>> | Source<T>, options?: AcquireOptions): Promise<Handle<T>> {
    const source = this.#sourceOf(resource);
    const view = (this.#own.get(source) as ScopedResource<T> | undefined) ?? this.#view(source);
    this.#own.set(source, view);
    return view.lend(options, 'release');
  }

  resource<T>(resource: TypedKey<Source<T>> | Source<T>): Resource<T> {
    return this.#view(this.#sourceOf(resource));
  }

  abort(reason: unknown): void {
    this.#aborted ??= { reason };
    for (const view of this.#views) view.rejectWaiters(reason);
    this.#controller?.abort(reason);
  }

  override rejectionFor(options: AcquireOptions | undefined): Promise<never> | undefined {
    return super.rejectionFor(options) ?? (this.#aborted && Promise.reject(this.#aborted.reason));
  }

  override closedError(): LeaseholdError {
    return new LeaseholdError('CLOSED', `This scope of ${this.context.label} has ended.`);
  }

  /** Takes away all that the scope holds. Its owner, who is still at work, may have references to the values. */
  force(reason: LeaseholdError): void {
    this.giveUp();
    const loans = [...this.loans].reverse();
    for (const loan of loans) loan.revoke(reason);
    if (loans.length > 0) this.reportForced(loans.length);
  }

  protected stop(reason: LeaseholdError): void {
    unlisten(this.#given, this);
    this.abort(reason);
  }

  #sourceOf<T>(resource: TypedKey<Source<T>> | Source<T>): Source<T> {
    return (keyRule.test(resource) ? this.get(resource as Key) : resource) as Source<T>;
  }

  #view<T>(source: Source<T>): ScopedResource<T> {
    const view = new ScopedResource(this, adopt(source, this.context));
    this.#views.push(view);
    return view;
  }

  #lastPart(): (options?: CloseOptions) => Promise<void> {
    let ending: Promise<void> | undefined;
    return (options) => {
      if (ending !== undefined && options?.timeoutMs === 0) this.force(this.closedError());
      ending ??= this.#endLoans();
      return ending;
    };
  }

  async #endLoans(): Promise<void> {
    for (const loan of [...this.loans].reverse()) {
      if (loan.fate === 'revoke' && !loan.ended) loan.revoke(this.closedError());
      if (loan.fate !== 'wait') await loan.release();
    }
    // The scope's own deadline ends this wait, through `force`.
    await Promise.all(this.#views.map((view) => view.close({ timeoutMs: Infinity })));
    this.#run.scopes.delete(this);
    this.#run.checkDrained();
  }
}
