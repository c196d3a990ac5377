import type { Pool } from 'pg';
import { type Figures, rate, type Suite } from '../harness.js';

const MAX = 10;
const CALLERS = 64;

const operations: Record<string, (pool: Pool) => Promise<unknown>> = {
  query: (pool) => pool.query('select 1'),
  'connect, query, release': async (pool) => {
    const client = await pool.connect();
    await client.query('select 1');
    client.release();
  },
};

const contender =
  (make: (url: string) => Promise<Pool>) =>
  async (load: string, url: string, scale: number): Promise<Figures> => {
    const pool = await make(url);
    const operation = operations[load] as (pool: Pool) => Promise<unknown>;
    // Opening the connections is not what is measured.
    await Promise.all(Array.from({ length: MAX }, () => pool.query('select pg_sleep(0.1)')));
    const figures = { rate: await rate(CALLERS, { warmUpMs: 2000, durationMs: 2000, scale }, () => operation(pool)) };
    await pool.end();
    return figures;
  };

export const suite: Suite<string> = {
  title: `select 1 on PostgreSQL, ${CALLERS} callers, pool of ${MAX}`,
  metrics: [{ name: 'rate', unit: 'per second', better: 'higher' }],
  loads: Object.keys(operations),
  contenders: {
    leasehold: contender(async (url) => {
      const [{ pool }, { pgPool, postgres }] = await Promise.all([import('leasehold'), import('leasehold/postgres')]);
      return pgPool(pool(postgres(url), { max: MAX }));
    }),
    // With its defaults, which are its fastest: it has no acquire deadline, where leasehold has one.
    'pg.Pool': contender(async (url) => new (await import('pg')).Pool({ connectionString: url, max: MAX })),
  },
  targets: [{ contender: 'leasehold', against: ['pg.Pool'], atLeast: 1 }],
  async setUp() {
    const { startPostgres } = await import('../../examples/support/postgres-server.js');
    const server = await startPostgres();
    return { setting: server.url, stop: server.stop };
  },
};
