// Commits through PgBouncer in transaction mode, where each transaction may run in another session.
import { memoryLog } from 'leasehold';
import { postgresLog } from 'leasehold/postgres';
import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { startPostgres } from '../../../examples/support/postgres-server.js';
import { recordingLogger } from '../../support/fakes.js';
import { startPgBouncer } from '../../support/pgbouncer.js';
import { describePgBouncer } from '../../support/suites.js';
import { BOTH, fixtures, keysOn, neverFinishing, preparedOn, putEach, TABLE } from './commit-support.js';

describePgBouncer('behind PgBouncer', () => {
  const { connect, participant, start } = fixtures();
  const asApp = (url) => Object.assign(new URL(url), { username: 'app', password: 'app' }).href;
  let server;
  let pooler;
  beforeAll(async () => {
    server = await startPostgres({ databases: ['other'] });
    await server.query(TABLE, [], 'other');
    await server.query(`${TABLE}; create role tenant; create role app login noinherit password 'app' in role tenant;
      grant all on t to tenant`);
    pooler = await startPgBouncer(server, { poolSize: 4 });
  });
  afterAll(() => Promise.all([pooler.stop(), server.stop()]));
  beforeEach(async () => {
    for (const database of ['postgres', 'other']) await server.query('delete from t', [], database);
  });

  test('ready() warns of the pooler and names finishOn, unless that is given', async () => {
    const logger = recordingLogger();
    await start({ a: participant(pooler.url, { finishOn: connect(server.url) }) }, { logger }).ready();
    await start({ a: participant(server.url) }, { logger }).ready();
    expect(logger.lines).toEqual([]);
    await start({ a: participant(pooler.url) }, { logger }).ready();
    expect(logger.lines).toMatchObject([{ event: 'participant-unsafe', msg: expect.stringContaining('finishOn') }]);
  });

  test('ready() warns if finishOn leads through the pooler too', async () => {
    const logger = recordingLogger();
    await start({ a: participant(pooler.url, { finishOn: connect(pooler.url) }) }, { logger }).ready();
    expect(logger.lines).toMatchObject([{ event: 'participant-unsafe', msg: expect.stringContaining('finishOn') }]);
  });

  test('a role that another client once left in a session does not own later branches', async () => {
    await using single = await startPgBouncer(server, { poolSize: 1 });
    const url = asApp(single.url);
    const stranger = connect(url);
    const tm = start({ a: participant(url), b: participant(server.urlOf('other')) });
    await stranger.use((client) => client.query('set role tenant'));
    await tm.ready();
    await stranger.use((client) => client.query('reset role'));
    await tm.run(BOTH, async (clients, transaction) => {
      await clients.a.query('set local role tenant');
      await putEach(clients, transaction);
    });
    const left = await preparedOn(server);
    for (const id of left) await server.query(`rollback prepared '${id}'`);
    expect(left).toEqual([]);
    expect(await keysOn(server)).toEqual(['a']);
  });

  test('with finishOn, ten callers on one row all commit through four server connections', async () => {
    await server.query(`insert into t values ('hot', 0)`);
    const direct = connect(server.url, { max: 2 });
    const tm = start(
      { a: participant(pooler.url, { finishOn: direct }), b: participant(server.urlOf('other')) },
      { log: postgresLog(direct), timeoutMs: 15_000 },
    );
    const caller = async () => {
      for (let n = 0; n < 5; n++) {
        await tm.run(BOTH, async ({ a, b }, { id }) => {
          await a.query('update t set n = n + 1');
          await b.query('insert into t values ($1, 0)', [id]);
        });
      }
    };
    await Promise.all(Array.from({ length: 10 }, caller));
    expect(await server.query('select n from t')).toEqual([{ n: 50 }]);
    expect(await preparedOn(server)).toEqual([]);
  });

  test('a role that the work sets reaches no other client, in a run or in recovery', async () => {
    const url = asApp(pooler.url);
    const bystanders = connect(url);
    const seen = new Set();
    let running = true;
    const watch = async () => {
      while (running)
        seen.add((await bystanders.use((client) => client.query('select current_user'))).rows[0].current_user);
    };
    const watching = Promise.all([watch(), watch()]);
    const work = async ({ a, b }, { id }) => {
      await a.query('set local role tenant');
      await putEach({ [id]: a, [`${id}b`]: b }, { id });
    };
    const log = memoryLog();
    const b = participant(server.urlOf('other'));
    const tm = start({ a: participant(url), b }, { log });
    for (let n = 0; n < 10; n++) await tm.run(BOTH, work);
    await start({ a: neverFinishing(participant(url)), b }, { log }).run(BOTH, work);
    expect((await tm.recover()).committed).toHaveLength(1);
    running = false;
    await watching;
    expect(await keysOn(server)).toHaveLength(11);
    expect([...seen]).toEqual(['app']);
  });
});
