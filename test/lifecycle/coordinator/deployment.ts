// Starts a set-up's servers, creates the bank's tables, and says how each database is reached.
import { databasesAt } from '../../../examples/support/postgres-server.js';
import { type PgBouncer, startPgBouncer } from '../../support/pgbouncer.js';
import type { ReplicatedServer } from '../../support/postgres-standby.js';
import { startProxy } from '../../support/proxy.js';
import { isPostgres, poolFor, preparedOn, type Route } from './servers.js';
import type { SetUp } from './setups.js';

export const NAMES = ['east', 'north', 'west'];

export async function byName<T>(make: (name: string) => T | Promise<T>): Promise<Record<string, T>> {
  return Object.fromEntries(await Promise.all(NAMES.map(async (name) => [name, await make(name)])));
}

/** Outside the plain set-up, the library logs in to PostgreSQL as this role, which is no superuser. */
const APP = { username: 'app', password: 'app' };
const asApp = (url: string) => Object.assign(new URL(url), APP).href;

export type Deployment = Awaited<ReturnType<typeof deploy>>;

export async function deploy(setUp: SetUp) {
  const [first, second] = await Promise.all([setUp.first(), setUp.second()]);
  const servers = { east: first, north: first, west: second };
  const replicated = setUp.standby ? (first as ReplicatedServer) : undefined;
  const restricted = Boolean(setUp.standby || setUp.pooler);

  // Logins are most of a round's work otherwise.
  for (const server of [first, second].filter(({ url }) => isPostgres(url))) {
    await server.query(`set scram_iterations = 1; alter role postgres password '${new URL(server.url).password}'`);
  }
  const admins = await byName((name) => poolFor(servers[name].urlOf(name), { checkAfterIdleMs: 0 }));
  /** Asks a database directly, and not through a coordinator. */
  const sql = async (name: string, ...statements: string[]) =>
    admins[name].use(async (client) => {
      let result: { rows?: unknown[] } = {};
      for (const text of statements) result = await client.query(text);
      return result.rows ?? result[0];
    });
  if (restricted)
    await sql(
      'east',
      'set scram_iterations = 1',
      'create role tenant',
      `create role app login password 'app' in role tenant`,
    );
  await byName(async (name) => {
    await sql(
      name,
      'create table accounts (id int primary key, balance int not null)',
      `insert into accounts values ${Array.from({ length: 10 }, (_, id) => `(${id}, 0)`)}`,
      'create table ledger (round int, name varchar(40), amount int, primary key (round, name))',
    );
    if (restricted && servers[name] === first)
      await sql(name, 'grant all on accounts, ledger to tenant', 'grant create on schema public to app');
  });
  await replicated?.caughtUp();

  let pooler: PgBouncer | undefined;
  if (setUp.pooler) {
    // By default it refuses clients for 15 s after its server was down.
    pooler = await startPgBouncer(first, { poolSize: setUp.pooler.poolSize, settings: { server_login_retry: 0.05 } });
  }
  const routes = await byName((name): Route => {
    const direct = servers[name].urlOf(name);
    if (servers[name] !== first || !restricted) return { url: direct };
    if (!pooler) return { url: asApp(direct) };
    return { url: asApp(pooler.urlOf(name)), direct: setUp.pooler?.finishOn ? asApp(direct) : undefined };
  });
  /** The teller's way to each database: a proxy for `url`, and another for `direct` if there is one. */
  const proxies = await byName((name) => {
    const { url, direct } = routes[name];
    return Promise.all((direct ? [url, direct] : [url]).map(startProxy));
  });

  return {
    first,
    second,
    servers,
    replicated,
    pooler,
    routes,
    proxies,
    sql,

    /** The ids of the branches that the two servers hold. */
    async prepared(): Promise<string[]> {
      const on = (name) => preparedOn({ url: routes[name].url, query: (text) => sql(name, text) });
      return [...(await on('east')), ...(await on('west'))];
    },

    /** Whether some transaction holds a lock on an account: one that is under way, or prepared and perhaps not listed. */
    async locked(name: string): Promise<boolean> {
      const lock = 'select id from accounts for update';
      const statements = isPostgres(routes[name].url) ? [`${lock} nowait`] : ['set innodb_lock_wait_timeout = 1', lock];
      return sql(name, ...statements).then(
        () => false,
        (error) => (error.code === '55P03' || error.errno === 1205 ? true : Promise.reject(error)),
      );
    },

    /** The role that a newcomer has on each of the pooler's server connections to a database. */
    async pooledRoles(name: string): Promise<string[]> {
      if (!pooler || servers[name] !== first) return [];
      const { query } = databasesAt(asApp(pooler.url));
      const ask = async () => (await query('select current_user, pg_sleep(0.03)', [], name))[0].current_user;
      return Promise.all(Array.from({ length: setUp.pooler?.poolSize ?? 0 }, ask));
    },

    async stop() {
      await byName((name) => Promise.all([admins[name].close(), ...proxies[name].map((proxy) => proxy.stop())]));
      await Promise.all([pooler?.stop(), first.stop(), second.stop()]);
    },
  };
}
