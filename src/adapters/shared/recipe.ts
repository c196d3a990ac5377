import { Context } from '../../core/context.js';
import { LeaseholdError } from '../../core/errors.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import { adopt } from '../../core/recipes/adopt.js';
import { acquireContextOf, recipeHandleOf, whyClosed } from '../../core/recipes/passthrough.js';
import { resource } from '../../core/recipes/recipe.js';
import { type InnerResource, StatelessResource } from '../../core/strategies/strategy.js';
import { DONE } from '../../core/support/async.js';
import { isError } from '../../core/support/is-error.js';
import { checkOptions, is, type Rules } from '../../core/support/options.js';
import { describe } from '../../core/support/redact.js';
import type { AcquireOptions, Resource } from '../../core/types.js';
import { Abortable, listen } from '../../core/waiting/abort.js';
import { cleanIfNeeded, close, connect } from './connection.js';
import { FailoverWatch, type ServerProbe } from './failover.js';
import { isMisconfigured } from './permanent.js';
import type { Session, StatementListener } from './session.js';
import { checkTarget, ignoredSettings, type TargetRules } from './target.js';

/** Options of `postgres`, `mysql` and `redis`. */
export interface ConnectionOptions<T> {
  /** Sets up each new connection before anyone gets it, as with `SET`. A throw fails that open. */
  onOpen?: ((connection: T) => unknown) | undefined;
  /** Replaces the ping that tests an idle connection. */
  check?: ((connection: T) => boolean | PromiseLike<boolean>) | undefined;
  /** Runs on each return, after any rollback. If it undoes `onOpen`, it must redo that. A throw discards the connection. */
  reset?: ((connection: T) => unknown) | undefined;
}

export const connectionRules: Rules<ConnectionOptions<unknown>> = {
  onOpen: is.function,
  check: is.function,
  reset: is.function,
};

/** What `connectionRecipe` needs to know of one driver. */
export interface Driver<T, Config> extends TargetRules {
  /**
   * `broken` may be called any number of times, from now until after the session is closed. `changes` are the
   * settings that were assigned through a facade. `target` already has them.
   */
  start(target: string | Config, broken: (cause: unknown) => void, changes: Partial<Config>): Session<T>;
  /** Whether this failure to connect is one that trying again will not cure. */
  isPermanent(error: Error & { code?: unknown }): boolean;
  /** Reports a connection's statements, from before its `onOpen`. */
  watchStatements?(connection: T, listener: StatementListener): void;
  /** Without it, connections are not replaced when their server becomes read-only. */
  probe?: ServerProbe<T>;
  /** Called at once when a connection begins to close, before its pool looks for a replacement. */
  closing?(connection: T): void;
}

/** After a close deadline, a server gets this long to answer, plus the time of two logins. */
const GRACE_MS = 100;

interface Connection<T> {
  session: Session<T>;
  /** Aborts, with the cause, at the connection's first failure. */
  broken: Abortable;
  /** That of the strategy which opened it. */
  context: Context;
  /** Whether it is being checked, which is no use by a holder. */
  checking: boolean;
}

/** The recipe that all drivers share. What differs between them is in their `Session`. */
export class ConnectionResource<T extends object, Config = unknown> extends StatelessResource<T> {
  readonly #driver: Driver<T, Config>;
  /** Private, so that logging the resource shows no password. */
  readonly #target: string | Config;
  readonly #changes: Partial<Config> = {};
  readonly #options: ConnectionOptions<T>;
  readonly #recipe: InnerResource<T>;
  readonly #context: Context;
  readonly #connections = new WeakMap<T, Connection<T>>();
  readonly #failover: FailoverWatch<T> | undefined;
  /** That of the strategy whose acquire is on the stack. */
  #requester: Context;
  /** Logged at the first open, when there is a strategy's logger to write to. */
  #warnings: string[];
  /** The quickest login so far, as a measure of the distance to the server. */
  #loginMs = Infinity;

  constructor(driver: Driver<T, Config>, target: string | Config, options: ConnectionOptions<T> | undefined) {
    super();
    checkOptions(driver.name, options, connectionRules);
    this.#driver = driver;
    this.#target = target;
    this.#options = options ?? {};
    this.#context = this.#requester = new Context(driver.name);
    this.#failover = driver.probe && new FailoverWatch(driver.probe);
    this.#warnings = ignoredSettings(driver, target);
    const recipe = resource<T>({
      open: ({ signal }) => this.#open(signal, this.#requester),
      retryable: (error) => !(isError(error) && (isMisconfigured(error) || driver.isPermanent(error))),
      check: (value) => this.#check(this.#find(value)),
      reset: (value) => this.#reset(this.#find(value)),
      watch: (value, report) => {
        const { broken } = this.#find(value);
        if (broken.aborted) report(broken.reason);
        else listen(broken, { abort: report });
      },
      keepAlive: (value, on) => this.#find(value).session.keepAlive(on),
      close: (value) => this.#close(this.#find(value)),
    });
    this.#recipe = adopt(recipe, this.#context);
  }

  /** The URL or the driver's config. */
  get target(): string | Config {
    const target = this.#target;
    if (Object.keys(this.#changes).length === 0) return target;
    // The password is named because pg hides it from enumeration in objects such as `pool.options`.
    const config =
      typeof target === 'string'
        ? { [String(this.#driver.urlField)]: target }
        : { ...target, password: (target as { password?: unknown }).password };
    return { ...config, ...this.#changes } as Config;
  }

  /** Changes one setting of the driver's config, for the connections that are opened from now on. */
  change(name: PropertyKey, value: unknown): void {
    Reflect.set(this.#changes, name, value);
  }

  acquire(options?: AcquireOptions): Promise<BaseHandle<T>> {
    this.#requester = acquireContextOf(options)?.requester ?? this.#context;
    return this.#recipe.acquire(options);
  }

  #find(value: T): Connection<T> {
    return this.#connections.get(value) as Connection<T>;
  }

  async #open(signal: AbortSignal, context: Context): Promise<T> {
    signal.throwIfAborted();
    for (const warning of this.#warnings.splice(0)) context.log('warn', 'setting-ignored', warning);
    const startedAt = performance.now();
    const broken = new Abortable();
    const connection = { session: this.#start(broken), broken, context, checking: false };
    const { value } = connection.session;
    await connect(connection.session, broken, signal, async () => {
      this.#loginMs = Math.min(this.#loginMs, performance.now() - startedAt);
      this.#watchStatements(connection);
      await this.#failover?.inspect(value);
      await this.#options.onOpen?.(value);
    });
    this.#connections.set(value, connection);
    this.#failover?.opened(value);
    return value;
  }

  #start(broken: Abortable): Session<T> {
    try {
      return this.#driver.start(this.target, (cause) => broken.abort(cause), this.#changes);
    } catch (error) {
      // A copy, since the error about a URL holds all of it, password included.
      const { name = 'Error', code }: Partial<NodeJS.ErrnoException> = isError(error) ? error : {};
      const cause = Object.assign(new Error(describe(error)), { name, code });
      const message = `${this.#driver.name}: the driver refused its config: ${cause.message}`;
      throw new LeaseholdError('INVALID_OPTION', message, { cause });
    }
  }

  #watchStatements(connection: Connection<T>): void {
    const { value } = connection.session;
    this.#driver.watchStatements?.(value, {
      sent() {
        if (!connection.checking) recipeHandleOf(value)?.noteUse();
      },
      refusedWrite: () => {
        const count = this.#failover?.refusedWrite(value);
        if (!count) return;
        const message = `replaces ${count} of its connections, whose server has become read-only.`;
        connection.context.log('warn', 'server-read-only', message, { count });
      },
    });
  }

  async #check(connection: Connection<T>): Promise<boolean> {
    const { session } = connection;
    connection.checking = true;
    try {
      if (this.#options.check === undefined) await session.ping();
      // A user's hook can leave a transaction open, just as a holder can.
      else if (await this.#options.check(session.value)) await cleanIfNeeded(session);
      else return false;
      return true;
    } finally {
      connection.checking = false;
    }
  }

  #reset({ session }: Connection<T>): Promise<void> | undefined {
    const hook = this.#options.reset;
    if (hook === undefined) return cleanIfNeeded(session);
    const run = async (): Promise<unknown> => hook(session.value);
    return (cleanIfNeeded(session) ?? DONE)
      .then(() => session.reset?.(run) ?? run())
      .then(() => cleanIfNeeded(session));
  }

  #close({ session, context }: Connection<T>): Promise<void> {
    this.#failover?.closed(session.value);
    this.#driver.closing?.(session.value);
    // The deadline that has passed may be that of a strategy further out, which shows only in the cause.
    const cause = whyClosed(session.value);
    const forced = cause instanceof LeaseholdError && cause.code === 'CLOSED';
    const after = forced ? AbortSignal.abort() : context.forced.signal;
    return close(session, { after, graceMs: GRACE_MS + 2 * this.#loginMs });
  }
}

/** What `postgres`, `mysql` and `redis` return. */
export function connectionRecipe<T extends object, Config>(
  driver: Driver<T, Config>,
  target: string | Config,
  options: ConnectionOptions<T> | undefined,
): Resource<T> {
  return new ConnectionResource(driver, checkTarget(driver, target), options);
}
