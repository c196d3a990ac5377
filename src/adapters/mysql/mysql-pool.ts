import type { Pool, PoolConnection, PoolOptions, PrepareStatementInfo as Statement } from 'mysql2';
import type { Connection } from 'mysql2/promise';
import { LeaseholdError } from '../../core/errors.js';
import { ignore } from '../../core/support/async.js';
import type { Source } from '../../core/types.js';
import { peer } from '../shared/peer.js';
import { type Checkout, callBack, type FacadeOptions, PoolFacade } from '../shared/pool-facade.js';
import {
  callbackConnection,
  dropQueryDefaults,
  isCached,
  mysql2,
  refusedCommand,
  takeQueryDefaults,
} from './session.js';

/** A mysql2 pool, with the counts that mysql2's own keeps private. */
export interface MysqlPool extends Pool {
  readonly totalCount: number;
  readonly idleCount: number;
  readonly waitingCount: number;
  /** Closes the resource. */
  end(callback?: (error: NodeJS.ErrnoException | null) => void): void;
  // Knex's types ask for this form, which mysql2's own pool does not declare.
  end(callback?: (error?: Error) => void): void;
}

type Callback = (error: Error | null, connection?: PoolConnection) => void;

/** The methods that talk to the server, but for `prepare`. `beginTransaction`, `commit` and `rollback` go through `query`. */
const COMMANDS = ['query', 'execute', 'unprepare', 'ping', 'reset', 'changeUser'] as const;

const { PromisePoolConnection } = peer<{ PromisePoolConnection: new (connection: unknown) => unknown }>(
  'mysql2/promise',
);

/**
 * Stands wherever a mysql2 pool does, and lends from `resource`. It takes callbacks; `.promise()` gives the pool of
 * `mysql2/promise`. Its `end()` closes `resource`.
 *
 * @example new Kysely({ dialect: new MysqlDialect({ pool: mysqlPool(pool(mysql(url))) }) })
 */
export function mysqlPool(resource: Source<Connection>, options?: FacadeOptions): MysqlPool {
  const facade = new PoolFacade('mysqlPool', resource, options, {
    firstCheckout: (connection) => emit('connection', connection),
  });
  const target = facade.target as string | PoolOptions | undefined;
  // A real pool, whose query, execute, escape and promise() all work through the methods replaced below.
  const pool = mysql2.createPool(typeof target === 'string' ? { uri: target } : { ...target });
  if (target === undefined) dropQueryDefaults(pool);
  const emit = (event: string, connection: Connection): void =>
    facade.emit(pool, event, [callbackConnection(connection)]);

  function connectionFor(checkout: Checkout<Connection>, stable: boolean): PoolConnection {
    const connection = callbackConnection(checkout.connection);
    const statements = new Set<Statement>();
    const returnConnection = (discard: boolean): void => {
      // No one could close them later, and the server allows only so many.
      for (const statement of statements) statement.close();
      if (facade.returnConnection(checkout, discard) && !discard) emit('release', checkout.connection);
    };
    const methods: Record<PropertyKey, unknown> = {
      release: () => returnConnection(false),
      [Symbol.dispose]: () => returnConnection(false),
      destroy: () => returnConnection(true),
      close: () => returnConnection(true),
      // On a pooled connection this means release, unless `gracefulEnd` is set, and Drizzle's iterator counts on it.
      end(callback?: () => void): void {
        returnConnection(connection.config.gracefulEnd === true);
        if (callback) process.nextTick(callback);
      },
      prepare: (sql: unknown, callback?: () => void) => prepare(checkout, connection, statements, sql, callback),
      promise: () => new PromisePoolConnection(lent),
    };
    for (const name of COMMANDS) methods[name] = (...args: unknown[]) => send(checkout, connection, name, args);
    const lent = facade.proxyFor(checkout, connection, methods, stable) as PoolConnection;
    emit('acquire', checkout.connection);
    return lent;
  }

  Object.assign(pool, {
    getConnection(callback: Callback): void {
      if (pool.listenerCount('enqueue') > 0) {
        const { idle, size, max } = facade.counts;
        if (idle === 0 && size >= max) facade.emit(pool, 'enqueue', []);
      }
      const stable = facade.wantsStableIdentity();
      const lending = facade.checkOut().then((checkout) => connectionFor(checkout, stable));
      callBack(lending, (connection) => callback(null, connection), callback);
    },
    releaseConnection: (connection: PoolConnection) => connection.release(),
    end: (callback: (error?: Error) => void = ignore) => callBack(facade.end(), () => callback(), callback),
  });
  return Object.defineProperties(pool, {
    totalCount: { get: () => facade.counts.size },
    idleCount: { get: () => facade.counts.idle },
    waitingCount: { get: () => facade.counts.waiting },
  }) as MysqlPool;
}

/** Passes a command on, or fails it if its sender no longer holds the connection. */
function send(checkout: Checkout<Connection>, target: object, name: string, args: unknown[]): unknown {
  let held = false;
  try {
    // Reading the value is what renews a lease.
    takeQueryDefaults(args[0], callbackConnection(checkout.handle.value));
    held = true;
    return Reflect.apply(Reflect.get(target, name), target, args);
  } catch (error) {
    // The handle or a coordinator's branch has refused. Anything else is mysql2's own answer to bad arguments.
    if (!held || error instanceof LeaseholdError) return refusedCommand(args, error);
    throw error;
  }
}

/** Prepares a statement that lives no longer than the checkout. It is in `open` until it has been closed. */
function prepare(
  checkout: Checkout<Connection>,
  connection: object,
  open: Set<Statement>,
  sql: unknown,
  callback: ((error: Error | null, statement?: Statement) => unknown) | undefined,
): unknown {
  let command: unknown;
  const prepared = (error: Error | null, statement: Statement) => {
    if (error) return callback?.(error);
    const lent: Statement = Object.assign(Object.create(statement), {
      execute: (...args: unknown[]) => send(checkout, statement, 'execute', args),
      close() {
        open.delete(lent);
        return send(checkout, statement, 'close', []);
      },
    });
    // Only a statement from the cache can arrive before `send` has returned.
    if (command !== undefined && !isCached(command)) open.add(lent);
    return callback?.(null, lent);
  };
  command = send(checkout, connection, 'prepare', [sql, callback && prepared]);
  return command;
}
