import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Pool, PoolClient } from 'pg';
import { type Figures, rate, type Suite } from '../harness.js';
import { type Link, startLink } from '../link.js';

const CALLERS = 16;
const ACCOUNTS = 10_000;
const NEAR = 'loopback';
const FAR = '1 ms each way';
const ALONE = 'one caller';

type Database = Pick<Pool, 'query'>;
type Transfer = AsyncDisposable & { run(): Promise<unknown> };

/** Both sides of a transfer use one account number, and take their locks in one order, so that none can deadlock. */
async function transfer(from: Database, to: Database): Promise<void> {
  const account = Math.floor(Math.random() * ACCOUNTS);
  await from.query('update debits set balance = balance - 1 where id = $1', [account]);
  await to.query('update credits set balance = balance + 1 where id = $1', [account]);
}

/** How often the servers have flushed their write-ahead logs. Sessions report that as they end. */
async function flushes(urls: string[]): Promise<number> {
  const { databasesAt } = await import('../../examples/support/postgres-server.js');
  await sleep(100);
  const sql = `select sum(fsyncs)::int as n from pg_stat_io where object = 'wal' and backend_type = 'client backend'`;
  const counts = await Promise.all(urls.map((url) => databasesAt(url).query(sql)));
  return counts.reduce((sum, [row]) => sum + row?.n, 0);
}

type Open = (urls: string[]) => Promise<Transfer>;

/** With one caller, since transactions that run together share flushes and the log's writes. */
async function countWork(open: Open, servers: string[], links: Link[]): Promise<Figures> {
  const count = 100;
  const requests = async () => (await Promise.all(links.map((link) => link.requests()))).reduce((a, b) => a + b);
  const flushedBefore = await flushes(servers);
  let trips: number;
  {
    await using subject = await open(links.map(({ url }) => url));
    await subject.run();
    const before = await requests();
    for (let n = 0; n < count; n++) await subject.run();
    trips = (await requests()) - before;
  }
  return { 'round trips': trips / count, flushes: ((await flushes(servers)) - flushedBefore) / (count + 1) };
}

const contender =
  (open: Open) =>
  async (load: string, servers: string[], scale: number): Promise<Figures> => {
    const links = load === NEAR ? [] : await Promise.all(servers.map((url) => startLink(url, 1)));
    try {
      if (load === ALONE) return await countWork(open, servers, links);
      await using subject = await open(load === NEAR ? servers : links.map(({ url }) => url));
      return { rate: await rate(CALLERS, { warmUpMs: 6000, durationMs: 4000, scale }, subject.run) };
    } finally {
      for (const link of links) link.stop();
    }
  };

const ours = (mode: 'one server' | 'decideIn' | 'separate log') =>
  contender(async ([first = '', second = '']) => {
    const { coordinator, pool } = await import('leasehold');
    const { pgPool, postgres, postgresLog, postgresParticipant } = await import('leasehold/postgres');
    const pools = [first, second, first].map((url) => pool(postgres(url), { max: CALLERS }));
    const [a, b, forLog] = pools as [(typeof pools)[0], (typeof pools)[0], (typeof pools)[0]];
    const bank = coordinator({
      name: mode,
      participants: { from: postgresParticipant(a), to: postgresParticipant(b) },
      log: mode === 'one server' ? undefined : postgresLog(forLog),
      decideIn: mode === 'decideIn' ? 'from' : undefined,
    });
    await bank.ready();
    const from = pgPool(bank.resource('from'));
    const to = mode === 'one server' ? from : pgPool(bank.resource('to'));
    return {
      run: () => bank.transaction(() => transfer(from, to)),
      async [Symbol.asyncDispose]() {
        for (const part of [bank, ...pools]) await part.close();
      },
    };
  });

const byHand = (servers: number, work: (clients: [PoolClient, ...PoolClient[]]) => Promise<void>) =>
  contender(async (urls) => {
    const { Pool } = await import('pg');
    const pools = urls.slice(0, servers).map((connectionString) => new Pool({ connectionString, max: CALLERS }));
    return {
      async run() {
        const clients = await Promise.all(pools.map((pool) => pool.connect()));
        await work(clients as [PoolClient]);
        for (const client of clients) client.release();
      },
      [Symbol.asyncDispose]: async () => void (await Promise.all(pools.map((pool) => pool.end()))),
    };
  });

export const suite: Suite<string[]> = {
  title: `Transactions of two statements on PostgreSQL with fsync on, ${CALLERS} at once`,
  metrics: [
    { name: 'rate', unit: 'per second', better: 'higher' },
    { name: 'round trips', unit: 'each, to all servers', better: 'lower' },
    { name: 'flushes', unit: 'each', better: 'lower' },
  ],
  loads: [NEAR, FAR, ALONE],
  contenders: {
    'leasehold, one server': ours('one server'),
    'by hand, one server': byHand(1, async ([client]) => {
      await client.query('begin');
      await transfer(client, client);
      await client.query('commit');
    }),
    'leasehold, decideIn': ours('decideIn'),
    'leasehold, separate log': ours('separate log'),
    // The least that two-phase commit can send, each phase to both servers at once. It cannot recover from a crash.
    'by hand, two servers, no log': byHand(2, async (clients) => {
      const onBoth = (sql: string) => Promise.all(clients.map((client) => client.query(sql)));
      const id = randomUUID();
      await onBoth('begin');
      await transfer(clients[0], clients[1] as PoolClient);
      await onBoth(`prepare transaction '${id}'`);
      await onBoth(`commit prepared '${id}'`);
    }),
  },
  targets: [
    { contender: 'leasehold, one server', against: ['by hand, one server'], atLeast: 0.9, loads: [NEAR, FAR] },
    { contender: 'leasehold, decideIn', against: ['by hand, two servers, no log'], atLeast: 0.9, loads: [NEAR, FAR] },
    {
      contender: 'leasehold, separate log',
      against: ['by hand, two servers, no log'],
      atLeast: 0.8,
      loads: [NEAR, FAR],
    },
  ],
  async setUp() {
    const { startPostgres } = await import('../../examples/support/postgres-server.js');
    const start = async () => {
      const server = await startPostgres({ settings: { fsync: 'on', max_connections: 200 } });
      for (const table of ['debits', 'credits']) {
        await server.query(`create table ${table} (id int primary key, balance bigint not null);
          insert into ${table} select n, 0 from generate_series(0, ${ACCOUNTS - 1}) n`);
      }
      return server;
    };
    const servers = await Promise.all([start(), start()]);
    return { setting: servers.map(({ url }) => url), stop: () => Promise.all(servers.map((server) => server.stop())) };
  },
};
