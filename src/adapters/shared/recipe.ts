import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { LeaseholdError } from '../../core/errors.js';
import { resource } from '../../core/recipes/recipe.js';
import { DONE, ignore } from '../../core/support/async.js';
import { checkOptions, is } from '../../core/support/options.js';
import { describe } from '../../core/support/redact.js';
import type { Resource } from '../../core/types.js';
import type { Session } from './session.js';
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

export interface Driver<T, Config> extends TargetRules {
  /** `broken` may be called any number of times, from now until after the session is closed. */
  start(target: string | Config, broken: (cause: unknown) => void): Session<T>;
  /** Whether this failure to connect is one that trying again will not cure. */
  isPermanent(error: Error & { code?: unknown }): boolean;
}

// These time a real socket, so they do not come from a strategy's clock.
/** How long a connection that comes back with a reply outstanding may take to finish, before it is closed. */
const SETTLE_MS = 250;
/** How long the cancel and the goodbye may take together, before the socket is dropped. */
const CLOSE_MS = 2000;

interface Connection<T> {
  session: Session<T>;
  death: { cause: unknown } | undefined;
  onDeath(cause: unknown): void;
}

const targets = new WeakMap<object, unknown>();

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
      else if (await options.check(value)) await tidy(session);
      else return false;
      return true;
    },
    reset(value) {
      const { session } = find(value);
      const hook = options?.reset;
      if (hook === undefined) return tidy(session);
      return (tidy(session) ?? DONE).then(() => hook(value)).then(() => tidy(session));
    },
    watch(value, broken) {
      const connection = find(value);
      connection.onDeath = broken;
      if (connection.death) broken(connection.death.cause);
    },
    close: (value) => close(find(value).session),
  });
  targets.set(recipe, target);
  return recipe;
}

/** The URL or config of a recipe, if it is one of these. */
export function targetOf(recipe: object): unknown {
  return targets.get(recipe);
}

function start<T, Config>(driver: Driver<T, Config>, target: string | Config): Connection<T> {
  const broken = (cause: unknown): void => {
    if (connection.death) return;
    connection.death = { cause };
    connection.onDeath(cause);
  };
  let session: Session<T>;
  try {
    session = driver.start(target, broken);
  } catch (cause) {
    throw new LeaseholdError('INVALID_OPTION', `${driver.name}: the driver refused its config: ${describe(cause)}`, {
      cause,
    });
  }
  const connection: Connection<T> = { session, death: undefined, onDeath: ignore };
  return connection;
}

async function connect<T>(connection: Connection<T>, signal: AbortSignal, setUp: () => Promise<void>): Promise<void> {
  const abort = () => connection.onDeath(signal.reason);
  signal.addEventListener('abort', abort);
  let loggedIn = false;
  const afterLogin = (): Promise<void> => {
    loggedIn = true;
    return setUp();
  };
  try {
    await new Promise<void>((resolve, reject) => {
      connection.onDeath = reject;
      connection.session.connect(afterLogin).then(resolve, reject);
    });
  } catch (error) {
    // A statement of `setUp` may be running, and dropping the socket would not stop it.
    if (loggedIn) await close(connection.session);
    else connection.session.destroy();
    throw error;
  } finally {
    signal.removeEventListener('abort', abort);
  }
}

/** Failures that are the client's own, whatever the driver. */
function isMisconfigured(error: Error & { code?: unknown }): boolean {
  return error.code === 'INVALID_OPTION' || error.code === 'ERR_SOCKET_BAD_PORT' || /certificate/i.test(error.message);
}

/** Gives no promise if there is nothing to do. */
function tidy(session: Session<unknown>): Promise<void> | undefined {
  return session.state === 'clean' ? undefined : clean(session);
}

async function clean(session: Session<unknown>): Promise<void> {
  // Being busy is often innocent: a driver reports a failed statement before the server has finished with it.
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
  let timer: NodeJS.Timeout | undefined;
  // A failed goodbye is no news: the usual reason to close a connection is that it no longer works.
  await new Promise((resolve) => {
    timer = setTimeout(resolve, CLOSE_MS);
    session.close(deadline.signal).then(resolve, resolve);
  });
  clearTimeout(timer);
  deadline.abort();
  session.destroy();
}
