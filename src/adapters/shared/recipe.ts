import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { Context } from '../../core/context.js';
import { LeaseholdError } from '../../core/errors.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import { adopt } from '../../core/recipes/adopt.js';
import { resource } from '../../core/recipes/recipe.js';
import { type InnerResource, StatelessResource } from '../../core/strategies/strategy.js';
import { DONE } from '../../core/support/async.js';
import { checkOptions, is } from '../../core/support/options.js';
import { describe } from '../../core/support/redact.js';
import type { AcquireOptions, Resource } from '../../core/types.js';
import { Abortable, listen, unlisten } from '../../core/waiting/abort.js';
import { waitOrAbort } from '../../core/waiting/wait-or-abort.js';
import { type Session, waitAtMost } from './session.js';
import { checkTarget, type TargetRules } from './target.js';

/** Options of `postgres`, `mysql` and `redis`. */
export interface ConnectionOptions<T> {
  /** Sets up each new connection before anyone gets it, as with `SET`. A throw fails that open. */
  onOpen?: ((connection: T) => unknown) | undefined;
  /** Replaces the ping that tests an idle connection. */
  check?: ((connection: T) => boolean | PromiseLike<boolean>) | undefined;
  /** Runs on each return, after any rollback. If it undoes `onOpen`, it must redo that. A throw discards the connection. */
  reset?: ((connection: T) => unknown) | undefined;
}

/** What `connectionRecipe` needs to know of one driver. */
export interface Driver<T, Config> extends TargetRules {
  /** `broken` may be called any number of times, from now until after the session is closed. */
  start(target: string | Config, broken: (cause: unknown) => void): Session<T>;
  /** Whether this failure to connect is one that trying again will not cure. */
  isPermanent(error: Error & { code?: unknown }): boolean;
}

// These time a real socket, so they do not come from a strategy's clock.
/** How long a connection that comes back with a reply outstanding may take to finish, before it is closed. */
const SETTLE_MS = 250;
/** How long the cancel and the graceful disconnect may take together, before the socket is dropped. */
const CLOSE_MS = 2000;

interface Connection<T> {
  session: Session<T>;
  /** Aborts, with the cause, at the connection's first failure. */
  broken: Abortable;
}

/** What `postgres`, `mysql` and `redis` return: a recipe that can tell a pool facade where it connects to. */
export class ConnectionResource<T> extends StatelessResource<T> {
  readonly #recipe: InnerResource<T>;
  /** Private, so that logging the resource shows no password. */
  readonly #target: unknown;

  constructor(recipe: InnerResource<T>, target: unknown) {
    super();
    this.#recipe = recipe;
    this.#target = target;
  }

  /** The URL or the driver's config. */
  get target(): unknown {
    return this.#target;
  }

  acquire(options?: AcquireOptions): Promise<BaseHandle<T>> {
    return this.#recipe.acquire(options);
  }
}

/** The recipe that all drivers share. What differs between them is in their `Session`. */
export function connectionRecipe<T extends object, Config>(
  driver: Driver<T, Config>,
  target: string | Config,
  options: ConnectionOptions<T> | undefined,
): Resource<T> {
  checkTarget(driver, target);
  checkOptions(driver.name, options, { onOpen: is.function, check: is.function, reset: is.function });
  const connections = new WeakMap<T, Connection<T>>();
  const find = (value: T) => connections.get(value) as Connection<T>;

  const recipe = resource<T>({
    async open({ signal }) {
      signal.throwIfAborted();
      const connection = start(driver, target);
      const { value } = connection.session;
      await connect(connection, signal, async () => void (await options?.onOpen?.(value)));
      connections.set(value, connection);
      return value;
    },
    retryable: (error) => !(error instanceof Error && (isMisconfigured(error) || driver.isPermanent(error))),
    // A user's hook can leave a transaction open, just as a holder can.
    async check(value) {
      const { session } = find(value);
      if (options?.check === undefined) await session.ping();
      else if (await options.check(value)) await cleanIfNeeded(session);
      else return false;
      return true;
    },
    reset(value) {
      const { session } = find(value);
      const hook = options?.reset;
      if (hook === undefined) return cleanIfNeeded(session);
      return (cleanIfNeeded(session) ?? DONE).then(() => hook(value)).then(() => cleanIfNeeded(session));
    },
    watch(value, report) {
      const { broken } = find(value);
      if (broken.aborted) report(broken.reason);
      else listen(broken, { abort: report });
    },
    keepAlive: (value, on) => find(value).session.keepAlive(on),
    close: (value) => close(find(value).session),
  });
  return new ConnectionResource(adopt(recipe, new Context(driver.name)), target);
}

function start<T, Config>(driver: Driver<T, Config>, target: string | Config): Connection<T> {
  const broken = new Abortable();
  try {
    return { session: driver.start(target, (cause) => broken.abort(cause)), broken };
  } catch (cause) {
    throw new LeaseholdError('INVALID_OPTION', `${driver.name}: the driver refused its config: ${describe(cause)}`, {
      cause,
    });
  }
}

async function connect<T>(
  { session, broken }: Connection<T>,
  signal: AbortSignal,
  setUp: () => Promise<void>,
): Promise<void> {
  let loggedIn = false;
  const afterLogin = (): Promise<void> => {
    loggedIn = true;
    return setUp();
  };
  listen(signal, broken);
  try {
    await waitOrAbort(session.connect(afterLogin), { cancellation: broken });
  } catch (error) {
    // A statement of `setUp` may be running, and dropping the socket would not stop it.
    if (loggedIn) await close(session);
    else session.destroy();
    throw error;
  } finally {
    unlisten(signal, broken);
  }
}

/** Failures that are the client's own, whatever the driver. */
function isMisconfigured(error: Error & { code?: unknown }): boolean {
  return error.code === 'INVALID_OPTION' || error.code === 'ERR_SOCKET_BAD_PORT' || /certificate/i.test(error.message);
}

/** Returns no promise if the session is clean, so that the usual release stays synchronous. */
function cleanIfNeeded(session: Session<unknown>): Promise<void> | undefined {
  return session.state === 'clean' ? undefined : clean(session);
}

async function clean(session: Session<unknown>): Promise<void> {
  // A busy connection is often about to be idle: a driver reports a failed statement before the server has finished with it.
  const giveUpAt = performance.now() + SETTLE_MS;
  if (session.state === 'busy') await nextTurn();
  while (session.state === 'busy' && performance.now() < giveUpAt) await sleep(1);
  // After a stall of the event loop, the reply may be lying unread.
  if (session.state === 'busy') await nextTurn();
  if (session.state === 'dirty') await session.clean();

  const { state } = session;
  if (state === 'busy') throw new Error('The connection came back with a statement, cursor or stream still open.');
  if (state === 'stale') throw new Error('The connection came back with a prepared statement that no longer works.');
  if (state !== 'clean') throw new Error(`The connection came back ${state}.`);
}

async function close(session: Session<unknown>): Promise<void> {
  // The driver may be in the middle of a callback to the holder, and must get to the end of that first.
  await DONE;
  const deadline = new AbortController();
  // A failure is not reported: the usual reason to close a connection is that it no longer works.
  await waitAtMost(session.close(deadline.signal), CLOSE_MS);
  deadline.abort();
  session.destroy();
}
