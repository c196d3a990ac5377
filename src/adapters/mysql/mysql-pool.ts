import type { Pool, PoolConnection, PoolOptions, PrepareStatementInfo as Statement } from 'mysql2';
import type { Connection } from 'mysql2/promise';
import { LeaseholdError } from '../../core/errors.js';
import { ignore } from '../../core/support/async.js';
import type { Source } from '../../core/types.js';
import { peer } from '../shared/peer.js';
import { callBack, type FacadeOptions, Lender, type Loan } from '../shared/pool-facade.js';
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
  const lender = new Lender('mysqlPool', resource, options, {
    met: (connection) => announce('connection', connection),
  });
  const target = lender.target as string | PoolOptions | undefined;
  // A real pool, whose query, execute, escape and promise() all work through the methods replaced below.
  const facade = mysql2.createPool(typeof target === 'string' ? { uri: target } : { ...target });
  if (target === undefined) dropQueryDefaults(facade);
  const announce = (event: string, connection: Connection): void =>
    lender.emit(facade, event, [callbackConnection(connection)]);

  function checkOut(loan: Loan<Connection>, stable: boolean): PoolConnection {
    const connection = callbackConnection(loan.connection);
    const statements = new Set<Statement>();
    const giveBack = (unfit: boolean): void => {
      // No one could close them later, and the server allows only so many.
      for (const statement of statements) statement.close();
      if (lender.takeBack(loan, unfit) && !unfit) announce('release', loan.connection);
    };
    const methods: Record<PropertyKey, unknown> = {
      release: () => giveBack(false),
      [Symbol.dispose]: () => giveBack(false),
      destroy: () => giveBack(true),
      close: () => giveBack(true),
      // On a pooled connection this means release, unless `gracefulEnd` is set, and Drizzle's iterator counts on it.
      end(callback?: () => void): void {
        giveBack(connection.config.gracefulEnd === true);
        if (callback) process.nextTick(callback);
      },
      prepare: (sql: unknown, callback?: () => void) => prepare(loan, connection, statements, sql, callback),
      promise: () => new PromisePoolConnection(lent),
    };
    for (const name of COMMANDS) methods[name] = (...args: unknown[]) => send(loan, connection, name, args);
    const lent = lender.disguise(loan, connection, methods, stable) as PoolConnection;
    announce('acquire', loan.connection);
    return lent;
  }

  Object.assign(facade, {
    getConnection(callback: Callback): void {
      if (facade.listenerCount('enqueue') > 0) {
        const { idle, size, max } = lender.counts;
        if (idle === 0 && size >= max) lender.emit(facade, 'enqueue', []);
      }
      const stable = lender.wantsStableIdentity();
      const lending = lender.lend().then((loan) => checkOut(loan, stable));
      callBack(lending, (connection) => callback(null, connection), callback);
    },
    releaseConnection: (connection: PoolConnection) => connection.release(),
    end: (callback: (error?: Error) => void = ignore) => callBack(lender.end(), () => callback(), callback),
  });
  return Object.defineProperties(facade, {
    totalCount: { get: () => lender.counts.size },
    idleCount: { get: () => lender.counts.idle },
    waitingCount: { get: () => lender.counts.waiting },
  }) as MysqlPool;
}

/** Passes a command on, or fails it if its sender no longer holds the connection. */
function send(loan: Loan<Connection>, target: object, name: string, args: unknown[]): unknown {
  let held = false;
  try {
    // Reading the value is what renews a lease.
    takeQueryDefaults(args[0], callbackConnection(loan.handle.value));
    held = true;
    return Reflect.apply(Reflect.get(target, name), target, args);
  } catch (error) {
    // The handle or a coordinator's branch has refused. Anything else is mysql2's own answer to bad arguments.
    if (!held || error instanceof LeaseholdError) return refusedCommand(args, error);
    throw error;
  }
}

/** Prepares a statement that lives no longer than the loan. It is in `open` until it has been closed. */
function prepare(
  loan: Loan<Connection>,
  connection: object,
  open: Set<Statement>,
  sql: unknown,
  callback: ((error: Error | null, statement?: Statement) => unknown) | undefined,
): unknown {
  let command: unknown;
  const prepared = (error: Error | null, statement: Statement) => {
    if (error) return callback?.(error);
    const lent: Statement = Object.assign(Object.create(statement), {
      execute: (...args: unknown[]) => send(loan, statement, 'execute', args),
      close() {
        open.delete(lent);
        return send(loan, statement, 'close', []);
      },
    });
    // Only a statement from the cache can arrive before `send` has returned.
    if (command !== undefined && !isCached(command)) open.add(lent);
    return callback?.(null, lent);
  };
  command = send(loan, connection, 'prepare', [sql, callback && prepared]);
  return command;
}
