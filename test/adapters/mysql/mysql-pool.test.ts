import { once } from 'node:events';
import { Readable } from 'node:stream';
import { sql } from 'drizzle-orm';
import { int, mysqlTable, text } from 'drizzle-orm/mysql-core';
import { drizzle } from 'drizzle-orm/mysql2';
import knex from 'knex';
import { Kysely, MysqlDialect } from 'kysely';
import { cache, coordinator, lazy, leased, memoryLog, resource } from 'leasehold';
import { mysql, mysqlParticipant, mysqlPool } from 'leasehold/mysql';
import { ManualClock } from 'leasehold/testing';
import driver from 'mysql2/package.json';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { startMariadb } from '../../support/mariadb-server.js';
import { describeMariadb } from '../../support/suites.js';
import { onKnex, onKysely, ormContract } from '../orm-contract.js';
import { quietPool, scoped, silent, until } from '../recipe-contract.js';
import { createPoolCases } from './create-pool-cases.js';

// Older versions have no `gracefulEnd`, and keep every prepared statement in their cache.
const sinceDriver325 = test.runIf(Number(driver.version.split('.')[1]) >= 25);

describeMariadb('mysqlPool', () => {
  let server;
  beforeAll(async () => {
    server = await startMariadb();
    await server.query(`
      create table notes (text text);
      create view few as select seq as n from seq_1_to_100;
      create view many as select seq as n, repeat('x', 1000) as filler from seq_1_to_100000000`);
  });
  afterAll(() => server.stop());

  const OWN_ID = 'select connection_id() as id';
  const idOf = async (connection) => (await connection.query(OWN_ID))[0][0].id;
  const connections = (options = {}) => quietPool(mysql(server.url), options);
  const called = (start) => new Promise((resolve) => start((...results) => resolve(results)));

  function onDrizzle(db) {
    const runOn = (on) => async (text) => (await on.execute(sql.raw(text)))[0];
    return {
      run: runOn(db),
      transaction: (work) => db.transaction((tx) => work(runOn(tx))),
      // Without the filler the sockets buffer so many rows that reading up to a kill takes seconds.
      stream: (table) =>
        db
          .select()
          .from(mysqlTable(table, table === 'many' ? { n: int(), filler: text() } : { n: int() }))
          .iterator(),
    };
  }

  ormContract(
    {
      recipe: () => mysql(server.url),
      facade: mysqlPool,
      server: () => server,
      ownId: OWN_ID,
      terminate: (id) => server.query('kill ?', [id]),
    },
    {
      Kysely: { open: (pool) => onKysely(new Kysely({ dialect: new MysqlDialect({ pool }) })) },
      Drizzle: { open: (pool) => onDrizzle(drizzle(pool)) },
      Knex: { open: (connectionPool) => onKnex(knex({ client: 'mysql2', connectionPool }), ([rows]) => rows) },
    },
  );

  createPoolCases(() => server);

  test.each(['query', 'execute'])(
    'a %s on the pool that passes its timeout is killed, and frees its slot',
    async (how) => {
      const facade = mysqlPool(connections({ max: 1 })).promise();
      const slow = 'select sleep(20)';
      await expect(facade[how]({ sql: slow, timeout: 50 })).rejects.toMatchObject({
        code: 'PROTOCOL_SEQUENCE_TIMEOUT',
      });
      await idOf(facade);
      const running = () => server.query('select 1 from information_schema.processlist where info = ?', [slow]);
      await until(async () => (await running()).length === 0);
    },
  );

  test('a stream on the pool that is abandoned frees its slot, also before it has a connection', async () => {
    const facade = mysqlPool(connections({ max: 1 }));
    facade.query('select * from many').stream().destroy();
    for await (const _ of facade.query('select * from many').stream()) break;
    expect(await idOf(facade.promise())).toBeGreaterThan(0);
  });

  test("a holder's USE is undone, back to the database that a connection listener chose", async () => {
    const facade = mysqlPool(connections({ max: 1 })).on('connection', (one) => {
      one.query('do 1');
      one.query('use mysql');
    });
    await facade.promise().query('use test');
    expect((await facade.promise().query('select database() as name'))[0]).toEqual([{ name: 'mysql' }]);
  });

  test("its config has the pool's true settings, and new connections use a password that is set there", async () => {
    const config = Object.freeze({ uri: server.url, password: 'stale' });
    const facade = mysqlPool(quietPool(mysql(config), { max: 3, idleTimeoutMs: 4000 }));
    expect(facade.config).toMatchObject({ connectionLimit: 3, idleTimeout: 4000 });
    facade.config.connectionConfig.password = new URL(server.url).password;
    expect(await idOf(facade.promise())).toBeGreaterThan(0);
  });

  test('query, execute, getConnection and end take callbacks', async () => {
    const db = connections();
    const facade = mysqlPool(db);
    expect((await called((done) => facade.query('select ? as n', [1], done)))[1]).toEqual([{ n: 1 }]);
    expect((await called((done) => facade.execute('select ? as n', ['2'], done)))[1]).toEqual([{ n: '2' }]);
    expect(db.stats().totals.opened).toBe(1);
    expect((await called((done) => facade.query('select * from missing', done)))[0].errno).toBe(1146);
    expect((await called((done) => facade.execute('select * from missing', done)))[0].errno).toBe(1146);
    const [, connection] = await called((done) => facade.getConnection(done));
    expect((await called((done) => connection.beginTransaction(done)))[0]).toBeNull();
    facade.releaseConnection(connection);
    expect((await called((done) => connection.commit(done)))[0].code).toBe('RELEASED');
    await until(() => db.stats().held === 0);
    expect(await called((done) => facade.end(done))).toEqual([]);
    expect((await called((done) => facade.query('select 1', done)))[0].code).toBe('CLOSED');
  });

  test('promise() gives the promise API, which Knex also takes', async () => {
    const db = connections({ max: 1 });
    const facade = mysqlPool(db).promise();
    expect((await facade.execute('select ? as n', ['1']))[0]).toEqual([{ n: '1' }]);
    expect((await knex({ client: 'mysql2', connectionPool: facade }).raw('select 2 as n'))[0]).toEqual([{ n: 2 }]);
    await facade.end();
    expect(db.stats().size).toBe(0);
  });

  test('a query on the pool can be streamed', async () => {
    const db = connections();
    expect(await mysqlPool(db).query('select * from few').stream().toArray()).toHaveLength(100);
    await until(() => db.stats().idle === 1);
  });

  test("the recipe's options reach queries and escaping on the pool", async () => {
    const config = { uri: server.url, rowsAsArray: true, namedPlaceholders: true, timezone: '+02:00' };
    const facade = mysqlPool(quietPool(mysql(config))).promise();
    expect((await facade.query('select :n', { n: 1 }))[0]).toEqual([[1]]);
    expect(facade.escape(new Date(0))).toBe(`'1970-01-01 02:00:00.000'`);
  });

  test("a former holder can neither free, use nor destroy the next holder's connection", async () => {
    const db = connections({ max: 1 });
    const facade = mysqlPool(db).promise();
    const first = await facade.getConnection();
    const id = await idOf(first);
    first.release();
    const second = await facade.getConnection();

    first.release();
    first.destroy();
    await first.end();

    await expect(first.query('select 1')).rejects.toMatchObject({ code: 'RELEASED' });
    await expect(first.execute('select 1')).rejects.toMatchObject({ code: 'RELEASED' });
    expect(db.stats()).toMatchObject({ held: 1, idle: 0 });
    expect(await idOf(second)).toBe(id);
  });

  test("a former holder's prepared statement does not run in the next holder's transaction", async () => {
    await server.query('delete from notes');
    const facade = mysqlPool(connections({ max: 1 })).promise();
    const first = await facade.getConnection();
    const statement = await first.prepare('insert into notes values (?)');
    await statement.execute(['mine']);
    first.release();
    const second = await facade.getConnection();
    await second.beginTransaction();

    await expect(statement.execute(['late'])).rejects.toMatchObject({ code: 'RELEASED' });
    await statement.close();

    expect((await second.query('select * from notes'))[0]).toEqual([{ text: 'mine' }]);
  });

  sinceDriver325('prepared statements are closed once, by their holder or else on release', async () => {
    const facade = mysqlPool(connections({ max: 1 })).promise();
    const closes = async (on) => (await on.query(`show session status like 'Com_stmt_close'`))[0][0].Value;
    const connection = await facade.getConnection();
    const [early, late] = [await connection.prepare('select 1'), await connection.prepare('select 2')];
    await early.close();
    expect(await closes(connection)).toBe('1');
    connection.release();
    expect(await closes(facade)).toBe('2');
    await late.close();
    expect(await closes(facade)).toBe('2');
  });

  test('each run of a prepared statement renews a lease', async () => {
    const clock = new ManualClock();
    const facade = mysqlPool(scoped(leased(connections(), { ttlMs: 100, clock, logger: silent }))).promise();
    const statement = await (await facade.getConnection()).prepare('select 1');
    for (let round = 0; round < 3; round++) await clock.advance(60).then(() => statement.execute([]));
    await clock.advance(101);
    await expect(statement.execute([])).rejects.toMatchObject({ code: 'LEASE_LOST' });
  });

  test('a command without a callback on a lost connection never throws, and tells whoever listens', async () => {
    const db = connections();
    const [, connection] = await called((done) => mysqlPool(db).getConnection(done));
    await server.query('kill ?', [connection.threadId]);
    await until(() => db.stats().closedBy.broken === 1);

    connection.rollback();

    expect((await once(connection.query('select 1'), 'error'))[0].code).toBe('BROKEN');
    await expect(connection.query('select 1').stream().toArray()).rejects.toMatchObject({ code: 'BROKEN' });
  });

  test("queries on the pool take the connection's options where the recipe is out of sight", async () => {
    await server.query('delete from notes');
    const infileStreamFactory = () => Readable.from([Buffer.from('loaded\n')]);
    const config = { uri: server.url, rowsAsArray: true, namedPlaceholders: true, infileStreamFactory };
    const facade = mysqlPool(scoped(cache(() => mysql(config), { max: 1, logger: silent })).at('shop')).promise();
    expect((await facade.query('select :n', { n: 1 }))[0]).toEqual([[1]]);
    expect((await facade.query({ sql: 'select 1 as n', rowsAsArray: false }))[0]).toEqual([{ n: 1 }]);
    await facade.query(`load data local infile 'notes' into table notes`);
    expect(await server.query('select * from notes')).toEqual([{ text: 'loaded' }]);
  });

  test("Kysely's overlapping queries on a shared connection each end their own loan", async () => {
    const pool = mysqlPool(scoped(lazy(mysql(server.url), { logger: silent })));
    const { run } = onKysely(new Kysely({ dialect: new MysqlDialect({ pool }) }));
    await Promise.all([run('select 1'), run('select 2')]);
    expect(pool.totalCount).toBe(0);
  });

  test('destroy() inside a failed query closes the connection, and calls back no second time', async () => {
    const db = connections();
    const [, connection] = await called((done) => mysqlPool(db).getConnection(done));
    const callback = vi.fn(() => connection.destroy());
    connection.query('select * from missing', callback);
    await until(() => db.stats().closedBy.discarded === 1);
    expect(callback).toHaveBeenCalledOnce();
  });

  test('a connection that refuses writes as read-only is replaced', async () => {
    const facade = mysqlPool(connections({ max: 1 })).promise();
    await facade.query('set session transaction read only');
    await expect(facade.query('delete from notes')).rejects.toMatchObject({ errno: 1792 });
    await facade.query('delete from notes');
  });

  test("it has counts, and emits mysql2's events", async () => {
    const facade = mysqlPool(connections({ max: 1 }));
    const events = [];
    for (const name of ['connection', 'acquire', 'enqueue', 'release']) facade.on(name, () => events.push(name));
    const first = await facade.promise().getConnection();
    const second = facade.promise().getConnection();
    expect([facade.totalCount, facade.idleCount, facade.waitingCount]).toEqual([1, 0, 1]);
    first.release();
    await second;
    expect(events).toEqual(['connection', 'acquire', 'enqueue', 'release', 'acquire']);
  });

  test.each([{}, { stableIdentity: true }])("with %o, Kysely's onCreateConnection runs only once", async (options) => {
    const onCreateConnection = vi.fn();
    const pool = mysqlPool(connections({ max: 1 }), options);
    const { run } = onKysely(new Kysely({ dialect: new MysqlDialect({ pool, onCreateConnection }) }));
    await Promise.all([run('select 1'), run('select 2'), run('select 3')]);
    expect(onCreateConnection).toHaveBeenCalledOnce();
  });

  sinceDriver325('with gracefulEnd, end() closes the connection as it does on a mysql2 pool', async () => {
    const facade = mysqlPool(quietPool(mysql({ uri: server.url, gracefulEnd: true }), { max: 1 })).promise();
    const connection = await facade.getConnection();
    const id = await idOf(connection);
    await connection.end();
    expect(await idOf(facade)).not.toBe(id);
  });

  test('a holder who removes all listeners does not leave the connection unwatched', async () => {
    const db = connections();
    const [, connection] = await called((done) => mysqlPool(db).getConnection(done));
    connection.removeAllListeners().release();
    await server.query('kill ?', [connection.threadId]);
    await until(() => db.stats().size === 0);
    expect(db.stats().closedBy.broken).toBe(1);
  });

  test("Kysely and Drizzle write on a coordinator's branches, and commit or roll back together", async () => {
    await server.query('delete from notes');
    const participants = { a: mysqlParticipant(connections()), b: mysqlParticipant(connections()) };
    const transactions = scoped(coordinator({ name: 'orms', log: memoryLog(), participants, logger: silent }));
    const write = (text, then) =>
      transactions.run(['a', 'b'], async ({ a, b }) => {
        const pool = mysqlPool(resource({ open: () => a }));
        await new Kysely({ dialect: new MysqlDialect({ pool }) }).insertInto('notes').values({ text }).execute();
        await drizzle(b).execute(sql`insert into notes values (${text})`);
        await then();
      });

    await write('kept', async () => expect(await server.query('select * from notes')).toEqual([]));
    await expect(write('lost', () => Promise.reject(new Error('no')))).rejects.toThrow(/^no$/);

    expect(await server.query('select * from notes')).toEqual([{ text: 'kept' }, { text: 'kept' }]);
  });
});
