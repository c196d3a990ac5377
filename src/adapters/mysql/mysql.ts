import type { Connection, ConnectionOptions as MysqlConfig } from 'mysql2/promise';
import type { Resource } from '../../core/types.js';
import { type ConnectionOptions, connectionRecipe, type Driver } from '../shared/recipe.js';
import { MysqlSession } from './session.js';
import { probe, watchStatements } from './statement-watch.js';

/** Error numbers, since their names differ between MySQL and MariaDB. */
const PERMANENT_NUMBERS: readonly unknown[] = [
  1044, // no access to the database
  1045, // wrong user or password
  1049, // no such database
  1064, // a syntax error, in onOpen
  1130, // this host may not connect
  1193, // no such variable, in onOpen
  1251, // the login method is not supported
  1698, // the account takes no password
  1820, // the password must be changed
  1862, // the password has expired
  3118, // the account is locked (MySQL)
  3159, // TLS is required
  4151, // the account is locked (MariaDB)
];
const PERMANENT_CODES: readonly unknown[] = [
  'HANDSHAKE_NO_SSL_SUPPORT',
  'AUTH_SWITCH_PLUGIN_ERROR',
  'PUBLIC_KEY_RETRIEVAL_NOT_ALLOWED',
];

export const driver: Driver<Connection, MysqlConfig> = {
  name: 'mysql',
  schemes: ['mysql', 'mysql2', 'mariadb'],
  takesPath: false,
  urlField: 'uri',
  poolOptions: ['connectionLimit', 'maxIdle', 'idleTimeout', 'queueLimit', 'waitForConnections', 'resetOnRelease'],
  start: (target, broken) => new MysqlSession(target, broken),
  watchStatements,
  probe,
  isPermanent: (error) =>
    PERMANENT_CODES.includes(error.code) || ('errno' in error && PERMANENT_NUMBERS.includes(error.errno)),
};

/**
 * MySQL or MariaDB connections with mysql2's promise API, from a URL or a mysql2 config. One that comes back inside a
 * transaction is rolled back, and one that is closed while a statement runs has that statement killed on the server.
 */
export function mysql(target: string | MysqlConfig, options?: ConnectionOptions<Connection>): Resource<Connection> {
  return connectionRecipe(driver, target, options);
}
