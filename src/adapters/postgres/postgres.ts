import type { Client, ClientConfig } from 'pg';
import type { Resource } from '../../core/types.js';
import { type ConnectionOptions, connectionRecipe, type Driver } from '../shared/recipe.js';
import { PostgresSession } from './session.js';

/** SQLSTATE classes: feature not supported, bad value, login refused, no such database, no privilege or no such name. */
const PERMANENT_CLASS = /^(0A|22|28|3D|42)\w{3}$/;
/** pg's own failures have no code, and PgBouncer gives all of its own the same one. */
const PERMANENT_MESSAGE =
  /^SASL|does not support SSL|authentication failed|no such (database|user)|unsupported startup parameter|SSL required/i;

const driver: Driver<Client, ClientConfig> = {
  name: 'postgres',
  schemes: ['postgres', 'postgresql', 'pg', 'socket'],
  takesPath: true,
  urlField: 'connectionString',
  poolOptions: [
    'max',
    'min',
    'idleTimeoutMillis',
    'maxLifetimeSeconds',
    'maxUses',
    'allowExitOnIdle',
    'onConnect',
    'verify',
  ],
  start: (target, broken) => new PostgresSession(target, broken),
  isPermanent: ({ code, message }) => PERMANENT_CLASS.test(String(code)) || PERMANENT_MESSAGE.test(message),
};

/**
 * PostgreSQL connections, from a URL or a `pg.Client` config. One that comes back inside a transaction is rolled
 * back, and one that is closed while a statement runs has that statement cancelled on the server.
 */
export function postgres(target: string | ClientConfig, options?: ConnectionOptions<Client>): Resource<Client> {
  return connectionRecipe(driver, target, options);
}
