// A real PgBouncer in transaction mode, from the system's binary, in front of a throwaway PostgreSQL server.
//
//   const pooler = await startPgBouncer(server, { poolSize: 4, settings: { query_wait_timeout: 5 } });
//   pooler.url; pooler.urlOf('orders'); await pooler.query('select 1')  // any database, and any role with a password
//   await pooler.query('show pools', [], 'pgbouncer')                   // its admin console
//   await pooler.kill(); await pooler.restart(); await pooler.stop();   // the pooler only
//
// In a test, wrap the suite in describePgBouncer from ./suites.js.
import { databasesAt, type PostgresDatabases } from '../../examples/support/postgres-server.js';
import { inSandbox, type Server } from '../../examples/support/sandbox.js';
import { requiredBinary } from './system-binary.js';

export interface PgBouncerOptions {
  /** Server connections for each database and role. */
  poolSize?: number;
  /** As in pgbouncer.ini. */
  settings?: Record<string, string | number>;
}

export type PgBouncer = Server & PostgresDatabases;

export function startPgBouncer(server: { url: string }, options: PgBouncerOptions = {}): Promise<PgBouncer> {
  return inSandbox('pgbouncer', 'SIGKILL', async (box) => {
    const { hostname, port: serverPort, username, password } = new URL(server.url);
    const settings = Object.entries({
      listen_addr: '127.0.0.1',
      unix_socket_dir: '',
      pool_mode: 'transaction',
      default_pool_size: options.poolSize ?? 20,
      max_client_conn: 500,
      auth_type: 'scram-sha-256',
      auth_file: box.write('users.txt', `"${username}" "${password}"\n`),
      auth_user: username,
      admin_users: username,
      log_connections: 0,
      log_disconnections: 0,
      ...options.settings,
    }).map(([name, value]) => `${name} = ${value}`);
    const config = (port: number) =>
      [
        '[databases]',
        `* = host=${hostname} port=${serverPort}`,
        '[pgbouncer]',
        `listen_port = ${port}`,
        ...settings,
        '',
      ].join('\n');
    const pooler = await box.serve(
      requiredBinary('pgbouncer'),
      (port) => [box.write('pgbouncer.ini', config(port))],
      /process up/,
      (port) => Object.assign(new URL(server.url), { port }).href,
    );
    return { ...pooler, ...databasesAt(pooler.url) };
  });
}
