// The servers that the bank runs on. `east` and `north` are two databases of the first, and `west` is on the second.
import { type PostgresServer, startPostgres } from '../../../examples/support/postgres-server.js';
import { type MariadbOptions, type MariadbServer, startMariadb } from '../../support/mariadb-server.js';
import { type MysqlVersion, startMysql } from '../../support/mysql-server.js';
import { type ReplicatedServer, startReplicated } from '../../support/postgres-standby.js';
import { systemBinary } from '../../support/system-binary.js';

/** The participant whose database holds each kind of SQL log. The other kinds are `file` and `none`. */
export const LOG_BESIDE = { postgres: 'east', mysql: 'west', 'second postgres': 'west' };

export interface SetUp {
  name: string;
  /** The server that has to be installed for it, other than PostgreSQL. */
  needs?: 'mariadb' | `mysql ${MysqlVersion}` | 'pgbouncer';
  first(): Promise<PostgresServer | ReplicatedServer>;
  second(): Promise<PostgresServer | MariadbServer>;
  logs: string[];
  /** Transfers also join on first use, read from other databases, meet conflicts and are retried. */
  joins?: boolean;
  /** The participant beside the log carries the decision in its own commit. */
  decideIn?: boolean;
  /** The first server has a synchronous standby. */
  standby?: boolean;
  /** The first server is behind PgBouncer. With `finishOn`, the log and the finishing of branches go around it. */
  pooler?: { poolSize: number; finishOn: boolean };
  /** The size of the teller's pools. */
  max?: number;
  /** For the teller, and twice as long for recovery. A commit that waits for a missing standby takes a few of these. */
  hookTimeoutMs?: number;
}

const FIRST = { databases: ['east', 'north'] };
const SECOND = { databases: ['west'] };

const onPostgres = {
  first: () => startPostgres(FIRST),
  second: () => startPostgres(SECOND),
  logs: ['postgres', 'second postgres', 'file'],
};

const mysqlOf = (version: MysqlVersion) => (options?: MariadbOptions) => startMysql({ ...options, version });

const withMysql = (start: typeof startMariadb, binlog: boolean) => ({
  first: onPostgres.first,
  second: () => start({ ...SECOND, binlog }),
  logs: ['postgres', 'mysql', 'file'],
});

/** Without MariaDB, `west` is on a second PostgreSQL server. */
export const PLAIN: SetUp = {
  name: 'plain',
  ...(systemBinary('mariadbd') || process.env.CI ? withMysql(startMariadb, false) : onPostgres),
};

const DECIDE_IN = { joins: true, decideIn: true };

/** The slowest come first. */
export const SETUPS: SetUp[] = [
  {
    ...onPostgres,
    ...DECIDE_IN,
    name: 'decide-in-standby',
    // With this setting, a commit waits for the standby only if the library asks it to.
    first: () => startReplicated({ ...FIRST, settings: { synchronous_commit: 'local' } }),
    logs: ['postgres'],
    standby: true,
    hookTimeoutMs: 300,
  },
  ...['on', 'local', 'off'].map((level) => ({
    ...onPostgres,
    name: `standby-${level}`,
    first: () => startReplicated({ ...FIRST, settings: { synchronous_commit: level } }),
    standby: true,
    hookTimeoutMs: 300,
  })),
  { name: 'mysql-8.4-binlog', needs: 'mysql 8.4', ...withMysql(mysqlOf('8.4'), true) },
  { name: 'mysql-5.7-binlog', needs: 'mysql 5.7', ...withMysql(mysqlOf('5.7'), true) },
  { name: 'mariadb-binlog', needs: 'mariadb', ...withMysql(startMariadb, true) },
  { name: 'mysql-5.7', needs: 'mysql 5.7', ...withMysql(mysqlOf('5.7'), false) },
  // Lock waiters can take every server connection of the first pooler, and never of the second.
  { name: 'pgbouncer-finish-on', needs: 'pgbouncer', ...onPostgres, pooler: { poolSize: 2, finishOn: true }, max: 4 },
  { name: 'pgbouncer', needs: 'pgbouncer', ...onPostgres, pooler: { poolSize: 6, finishOn: false }, max: 3 },
  { name: 'decide-in-mariadb', needs: 'mariadb', ...withMysql(startMariadb, true), ...DECIDE_IN, logs: ['mysql'] },
  { ...PLAIN, ...DECIDE_IN, name: 'decide-in-postgres', logs: ['postgres'] },
  { ...PLAIN, name: 'joining', joins: true, logs: ['none', ...PLAIN.logs] },
  PLAIN,
];
