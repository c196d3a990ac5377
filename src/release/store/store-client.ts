import { type CommonOptions, type Context, commonRules, DEFAULT_ACQUIRE_TIMEOUT_MS } from '../../core/context.js';
import { isPermanent, LeaseholdError, rootCause, timeoutError } from '../../core/errors.js';
import { Component } from '../../core/strategies/component.js';
import { guarded, ignore } from '../../core/support/async.js';
import { detached } from '../../core/support/detached.js';
import { Link, List } from '../../core/support/list.js';
import { is, type Rules, shaped } from '../../core/support/options.js';
import { describe } from '../../core/support/redact.js';
import type { Deadline } from '../../core/time/deadlines.js';
import type { AcquireOptions } from '../../core/types.js';
import { AcquireContext } from '../../core/waiting/acquire-context.js';
import { WaitQueue } from '../../core/waiting/wait-queue.js';
import { Heartbeat } from './heartbeat.js';
import { memoryStore } from './memory-store.js';
import type { Store } from './store.js';

/** Options of `leases` and `registry`. Their `hookTimeoutMs` bounds each call to the store. */
export interface StoreUserOptions extends CommonOptions {
  /** Where the processes meet. It is borrowed, and never closed. Default: a new `memoryStore()`. */
  store?: Store | undefined;
  /** How long a caller waits. Default 30 s. */
  acquireTimeoutMs?: number | undefined;
  /** How often waiters and watches ask the store, in case a notification was lost. Default 2 s. */
  pollMs?: number | undefined;
}

export const storeUserRules: Rules<StoreUserOptions> = {
  store: shaped('a Store', 'claim', 'release', 'put', 'list', 'subscribe'),
  acquireTimeoutMs: is.duration,
  pollMs: is.positiveDuration,
  ...commonRules,
};

/** Stands in for `Infinity`, which no server takes. */
const LONGEST_TTL_MS = 50 * 365 * 86_400_000;
/** How long the subscription outlives its last use, so that each wait need not open a connection. */
const LINGER_MS = 5000;
/** What expendable calls get after a close deadline: enough for a healthy store to free the waiters' places. */
const GRACE_MS = 100;
export const LONGEST_PAUSE_MS = 1000;
/** With less time than this, a second try on a new connection would fare no better than the first. */
export const SHORTEST_TRY_MS = 250;

/** A time to live as a store takes it. */
export function storable(ttlMs: number): number {
  return Math.min(Math.ceil(ttlMs), LONGEST_TTL_MS);
}

/** Whether asking the store again is pointless. */
export function isRefusal(error: unknown): boolean {
  if (isPermanent(error)) return true;
  return error instanceof LeaseholdError && (error.code === 'STORE_REFUSED' || error.code === 'UNSUPPORTED');
}

/** The options of one call to a store. Only a user's own store pays for a signal. */
class Call extends AcquireContext {
  #controller: AbortController | undefined;

  get signal(): AbortSignal {
    this.#controller ??= new AbortController();
    if (this.aborted) this.#controller.abort(this.reason);
    return this.#controller.signal;
  }

  override abort(reason: unknown): void {
    super.abort(reason);
    this.#controller?.abort(reason);
  }
}

export type Request<V> = (store: Store, options: AcquireOptions) => Promise<V>;

/** Something that an announcement brings forward. */
export interface Sleeper {
  wake(): void;
}

/** What `leases` and `registry` share: calls to a store with deadlines, and one subscription to its announcements. */
export abstract class StoreUser extends Component {
  readonly acquireTimeoutMs: number;
  readonly pollMs: number;
  /** Why the last call failed, until one succeeds. */
  failure: unknown;
  readonly #store: Store;
  readonly #idPrefix = `${crypto.randomUUID().replaceAll('-', '').slice(-20)}.`;
  readonly #listeners = new Map<string, Set<Sleeper>>();
  readonly #questions = new Set<(reason: LeaseholdError) => void>();
  /** For each expendable call in flight, a function that brings its deadline forward to `#cutOffAt`. */
  readonly #expendable = new List<() => void>();
  #cutOffAt = Infinity;
  #ids = 0;
  #calls = 0;
  #unsubscribe: (() => unknown) | undefined;
  #linger: Deadline | undefined;

  constructor(context: Context, options: StoreUserOptions) {
    super(context);
    this.#store = options.store ?? memoryStore({ clock: context.clock });
    this.acquireTimeoutMs = options.acquireTimeoutMs ?? DEFAULT_ACQUIRE_TIMEOUT_MS;
    this.pollMs = options.pollMs ?? 2000;
  }

  protected abstract storeFailed(error: unknown): void;

  /** Unique across all processes. */
  newId(): string {
    return this.#idPrefix + (this.#ids++).toString(36);
  }

  /** Makes one call. It settles within `timeoutMs`, whatever the store does. A close deadline ends an expendable one. */
  call<V>(request: Request<V>, timeoutMs = this.context.hookTimeoutMs, expendable = true): Promise<V> {
    if (expendable && this.closed && this.context.clock.now() >= this.#cutOffAt)
      return Promise.reject(this.closedError());
    const { background } = this.context;
    // The wait for a connection ends a little sooner, since its error knows more about the reason.
    const call = new Call(this.context, Math.ceil(timeoutMs * 0.9), true);
    this.#calls++;
    return new Promise((resolve, reject) => {
      const end = (): void => {
        background.cancel(deadline);
        if (link !== undefined) this.#expendable.remove(link);
        if (--this.#calls === 0 && this.closed) this.#rest();
      };
      const succeed = (value: V): void => {
        if (call.aborted) return;
        resolve(value);
        if (this.failure !== undefined) this.context.log('info', 'store-recovered', 'can reach its store again.');
        this.failure = undefined;
        end();
      };
      const fail = (error: unknown): void => {
        if (call.aborted) return;
        call.abort(error);
        reject(error);
        this.#failed(error);
        end();
      };
      let deadline = background.after(timeoutMs, () => {
        fail(new LeaseholdError('TIMEOUT', `The store did not answer within ${Math.ceil(timeoutMs)} ms.`));
      });
      const hurry = (): void => {
        if (deadline.at <= this.#cutOffAt) return;
        background.cancel(deadline);
        deadline = background.add(this.#cutOffAt, { expire: () => fail(this.closedError()) });
      };
      const link = expendable ? new Link(hurry) : undefined;
      if (link !== undefined) {
        this.#expendable.push(link);
        hurry();
      }
      try {
        Promise.resolve(request(this.#store, call)).then(succeed, fail);
      } catch (error) {
        fail(error);
      }
    });
  }

  /** Repeats a call until it is answered or refused, or the caller gives up. */
  ask<V>(request: Request<V>, options: AcquireOptions | undefined): Promise<V> {
    const refusal = this.rejectionFor(options);
    if (refusal !== undefined) return refusal;
    const end = (error?: unknown): void => {
      void heartbeat.stop();
      this.#questions.delete(end);
      caller.rejectAll(error);
    };
    const caller = new WaitQueue<V>(this.context, this.acquireTimeoutMs, {
      timedOut: ({ timeoutMs }) => this.timeout(`got no answer from its store within ${timeoutMs} ms.`),
      gaveUp: () => end(),
    });
    const heartbeat = new Heartbeat(this.context, {
      beat: async () => {
        caller.resolveAll(await this.call(request));
        end();
        return Infinity;
      },
      missed: (error) => {
        if (isRefusal(error)) end(error);
        return LONGEST_PAUSE_MS;
      },
    });
    const answer = caller.add(options);
    this.#questions.add(end);
    heartbeat.wake();
    return answer;
  }

  /** A `TIMEOUT` that also tells of the store's trouble, if it has any. */
  timeout(message: string, failure = this.failure): LeaseholdError {
    const cause = rootCause(failure);
    const why = cause === undefined ? '' : ` Last failure: ${describe(cause)}`;
    return timeoutError(`${this.context.label} ${message}${why}`, cause);
  }

  /** Wakes `sleeper` when `topic` is announced, alone or before a space. Pair it with `unlisten`. */
  listen(topic: string, sleeper: Sleeper): void {
    this.#listeners.set(topic, (this.#listeners.get(topic) ?? new Set<Sleeper>()).add(sleeper));
    if (this.#linger !== undefined) this.context.background.cancel(this.#linger);
    if (this.#unsubscribe !== undefined) return;
    this.#unsubscribe = ignore;
    guarded(
      () => {
        this.#unsubscribe = detached(() => this.#store.subscribe((announced) => this.#hear(announced)));
      },
      (error) => this.context.failed("the store's subscribe", error),
    );
  }

  /** Whether announcements are subscribed to. */
  get listening(): boolean {
    return this.#unsubscribe !== undefined;
  }

  unlisten(topic: string, sleeper: Sleeper): void {
    const sleepers = this.#listeners.get(topic);
    if (!sleepers?.delete(sleeper)) return;
    if (sleepers.size === 0) this.#listeners.delete(topic);
    if (this.#listeners.size === 0) this.#linger = this.context.background.after(LINGER_MS, () => void this.hangUp());
  }

  /** Ends the subscription now, unless someone needs it. */
  hangUp(): Promise<unknown> | undefined {
    const unsubscribe = this.#unsubscribe;
    if (unsubscribe === undefined || this.#listeners.size > 0) return undefined;
    this.#unsubscribe = undefined;
    if (this.#linger !== undefined) this.context.background.cancel(this.#linger);
    const ending = Promise.resolve(this.context.run("the store's unsubscribe", unsubscribe));
    this.track(ending);
    return ending;
  }

  protected get drained(): boolean {
    return this.#calls === 0;
  }

  /** Subclasses first end their own listeners. */
  protected stop(reason: LeaseholdError): void {
    for (const end of this.#questions) end(reason);
    void this.hangUp();
  }

  protected force(_reason: LeaseholdError): void {
    this.#cutOffAt = Math.min(this.#cutOffAt, this.context.clock.now() + GRACE_MS);
    for (const hurry of this.#expendable.toArray()) hurry();
  }

  #rest(): void {
    this.checkDrained();
    // A handle that was taken away may be given back long after the close.
    this.context.stopWhenIdle();
  }

  #hear(announced: string | undefined): void {
    const topics = typeof announced === 'string' ? announced.split(' ', 1) : [...this.#listeners.keys()];
    for (const topic of topics) for (const sleeper of this.#listeners.get(topic) ?? []) sleeper.wake();
  }

  #failed(error: unknown): void {
    const level = this.failure === undefined && !this.closed ? 'warn' : 'debug';
    this.failure = error ?? new Error('The store rejected without a reason.');
    const err = rootCause(this.failure);
    this.context.log(level, 'store-failed', `saw a call to its store fail: ${describe(err)}`, { err });
    this.storeFailed(error);
  }
}
