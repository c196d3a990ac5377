import type { EventEmitter } from 'node:events';
import { Context } from '../../core/context.js';
import { LeaseholdError } from '../../core/errors.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import { adopt } from '../../core/recipes/adopt.js';
import { Component } from '../../core/strategies/component.js';
import { valuePath } from '../../core/strategies/layers.js';
import type { InnerResource } from '../../core/strategies/strategy.js';
import { guarded } from '../../core/support/async.js';
import { checkOptions, is } from '../../core/support/options.js';
import type { Source } from '../../core/types.js';
import { poolsIn } from '../../lifecycle/pool/pool.js';
import type { Pool } from '../../lifecycle/pool/types.js';
import { targetOf } from './recipe.js';

/** Options of `pgPool` and `mysqlPool`. */
export interface FacadeOptions {
  /**
   * Hand out the same object each time a connection is checked out, as the drivers' own pools do. The price is that a
   * former holder cannot be told from the present one, so its second `release()` is no longer harmless. By default
   * only Kysely gets this: it needs it to run `onCreateConnection` once, and never releases twice.
   */
  stableIdentity?: boolean | undefined;
}

/** What becomes of connections, for the facade to announce in its driver's words. */
export interface LenderEvents<T> {
  /** It is about to be lent for the first time. */
  met(connection: T): void;
  /** A pool has closed it. `cause` is given if it failed while this facade was not lending it. */
  closed?(connection: T, cause: unknown): void;
}

type Methods = Record<PropertyKey, unknown>;

/** A connection, with some of its methods replaced by those of one checkout. Everything else is the real thing. */
class Disguise<C extends object> implements ProxyHandler<C> {
  methods: Methods;
  readonly proxy: C;

  constructor(connection: C, methods: Methods) {
    this.methods = methods;
    this.proxy = new Proxy(connection, this);
  }

  get(connection: C, key: PropertyKey): unknown {
    return Object.hasOwn(this.methods, key) ? this.methods[key] : (connection as Methods)[key];
  }

  has(connection: C, key: PropertyKey): boolean {
    return Object.hasOwn(this.methods, key) || key in connection;
  }

  set(connection: C, key: PropertyKey, value: unknown): boolean {
    return Reflect.set(Object.hasOwn(this.methods, key) ? this.methods : connection, key, value);
  }
}

/** A look at the stack costs microseconds, so a facade that Kysely has not used by this many checkouts stops looking. */
const LOOKS_FOR_KYSELY = 1000;

/** Kysely calls a pool just as anyone else does, so only the stack tells. */
function calledByKysely(): boolean {
  return /(?:Postgres|Mysql)Driver\.acquireConnection/.test(new Error().stack ?? '');
}

/** One checkout. */
export interface Loan<T> {
  readonly handle: BaseHandle<T>;
  /** Stays readable after the handle has ended. Statements go through `handle.value`, which renews a lease. */
  readonly connection: T;
  returned: boolean;
}

/** What the pool facades share: checkouts that end once, the counts, and the events. */
export class Lender<T extends object> {
  ending = false;
  ended = false;
  /** The URL or config that the connections are made from, where that can be known. */
  readonly target: unknown;
  readonly #context: Context;
  /** That of the outermost strategy, whose clock and close deadline bound `end`. */
  readonly #timing: Context;
  readonly #source: InnerResource<T>;
  /** The outermost pool of the nesting. Without one, the counts are this facade's own. */
  readonly #pool: Pool<T> | undefined;
  readonly #stableIdentity: boolean | undefined;
  readonly #disguises = new WeakMap<T, { disguise: Disguise<object>; loan: Loan<T> }>();
  readonly #latestLoans = new WeakMap<T, Loan<T>>();
  readonly #events: LenderEvents<T>;
  /** It is subscribed only while `#watched` is above 0, since that makes the pool keep this facade alive. */
  #unsubscribe: (() => void) | undefined;
  /** Connections that have been lent, and that the pool has not closed yet. */
  #watched = 0;
  #ending: Promise<void> | undefined;
  #onNoneWaiting: (() => void) | undefined;
  #looksLeft = LOOKS_FOR_KYSELY;
  #held = 0;
  #waiting = 0;

  constructor(name: string, source: Source<T>, options: FacadeOptions | undefined, events: LenderEvents<T>) {
    checkOptions(name, options, { stableIdentity: is.boolean });
    this.#context = new Context(name);
    this.#source = adopt(source, this.#context);
    this.#stableIdentity = options?.stableIdentity;
    this.#events = events;
    const layers: object[] = valuePath(this.#source);
    const strategies = layers.filter((layer) => layer instanceof Component);
    this.target = layers.map(targetOf).find(Boolean);
    this.#pool = poolsIn(this.#source)[0];
    this.#timing = strategies[0]?.context ?? this.#context;
  }

  get counts(): { min: number; max: number; size: number; idle: number; waiting: number } {
    return this.#pool?.stats() ?? { min: 0, max: Infinity, size: this.#held, idle: 0, waiting: this.#waiting };
  }

  async lend(): Promise<Loan<T>> {
    if (this.ending) throw new LeaseholdError('CLOSED', `${this.#context.label} cannot be used after end().`);
    let handle: BaseHandle<T>;
    this.#waiting++;
    try {
      handle = await this.#source.acquire();
    } finally {
      if (--this.#waiting === 0) this.#onNoneWaiting?.();
    }
    const loan = { handle, connection: handle.value, returned: false };
    const known = this.#latestLoans.has(loan.connection);
    this.#latestLoans.set(loan.connection, loan);
    this.#held++;
    if (!known) this.#meet(loan.connection);
    return loan;
  }

  /** Gives back the connection, as unfit if there is a `fault`. False if this loan had already ended. */
  takeBack(loan: Loan<T>, fault: unknown): boolean {
    if (loan.returned) return false;
    loan.returned = true;
    this.#held--;
    void (fault ? loan.handle.discard(fault === true ? undefined : fault) : loan.handle.release());
    return true;
  }

  /** Whether the caller, who is on the stack now, should get the same object for a connection each time. */
  wantsStableIdentity(): boolean {
    if (this.#stableIdentity !== undefined || this.#looksLeft-- <= 0) return this.#stableIdentity ?? false;
    const kysely = calledByKysely();
    if (kysely) this.#looksLeft = Infinity;
    return kysely;
  }

  /** The object for a holder. Being new for each checkout is what keeps a former holder away from the next one. */
  disguise<C extends object>(loan: Loan<T>, connection: C, methods: Methods, stable: boolean): C {
    const last = stable ? this.#disguises.get(loan.connection) : undefined;
    // A shared value has many loans at once, and each needs methods of its own.
    if (!stable || last?.loan.returned === false) return new Disguise(connection, methods).proxy;
    const disguise = last?.disguise ?? new Disguise<object>(connection, methods);
    this.#disguises.set(loan.connection, { disguise, loan });
    disguise.methods = methods;
    return disguise.proxy as C;
  }

  /** Emits without letting a listener's throw lose a connection, or an unheard `error` end the process. */
  emit(facade: EventEmitter, event: string, details: unknown[]): void {
    if (facade.listenerCount(event) === 0) return;
    guarded(
      () => facade.emit(event, ...details),
      (error) => this.#context.failed(`a listener for "${event}"`, error),
    );
  }

  end(): Promise<void> {
    this.ending = true;
    this.#ending ??= this.#end();
    return this.#ending;
  }

  async #end(): Promise<void> {
    // Closing would reject those who wait, so they are served first.
    await this.#source.close(this.#waiting > 0 ? { timeoutMs: await this.#serveWaiters() } : undefined);
    this.#unsubscribe?.();
    this.ended = true;
  }

  /** Waits until no one else does, or until the close deadline. Gives the time that is left of that. */
  async #serveWaiters(): Promise<number> {
    const { clock, closeTimeoutMs } = this.#timing;
    const deadline = clock.now() + closeTimeoutMs;
    const timer = clock.setTimer(() => this.#onNoneWaiting?.(), closeTimeoutMs);
    await new Promise<void>((resolve) => {
      this.#onNoneWaiting = resolve;
    });
    timer.cancel();
    return Math.max(deadline - clock.now(), 0);
  }

  #meet(connection: T): void {
    if (this.#events.closed && !this.ended && this.#watched++ === 0) {
      this.#unsubscribe = this.#pool?.on('closed', ({ value, reason, cause }) => {
        const loan = this.#latestLoans.get(value);
        if (loan === undefined) return;
        this.#latestLoans.delete(value);
        if (--this.#watched === 0) this.#unsubscribe?.();
        const failedIdle = (reason === 'broken' || reason === 'check-failed') && loan.handle.revokedBy === undefined;
        this.#events.closed?.(value, failedIdle ? cause : undefined);
      });
    }
    this.#events.met(connection);
  }
}

/** Calls back outside the promise chain, so that a throw in the callback is an ordinary uncaught exception. */
export function callBack<V>(result: Promise<V>, succeeded: (value: V) => void, failed: (error: Error) => void): void {
  result.then(
    (value) => process.nextTick(succeeded, value),
    (error) => process.nextTick(failed, error),
  );
}
