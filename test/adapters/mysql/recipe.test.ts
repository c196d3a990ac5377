// What mysql() and mysqlPool get from the code that the drivers share.
import { inspect } from 'node:util';
import { Kysely, MysqlDialect, sql } from 'kysely';
import { cancelOn } from 'leasehold';
import { mysql, mysqlPool } from 'leasehold/mysql';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { startMariadb } from '../../support/mariadb-server.js';
import { describeMariadb } from '../../support/suites.js';
import { failureOf, quietPool, until } from '../recipe-contract.js';

test.each(['mysql://app:hunter2@/shop?socketPath=/nonexistent/mysql.sock', 'mysql://app:hunter2@/shop?charset=utf8'])(
  'the failure of %s shows no password',
  async (url) => {
    expect(inspect(await failureOf(mysql(url).acquire()), { depth: 10 })).not.toContain('hunter2');
  },
);

describeMariadb('on a server', () => {
  let server;
  let login;
  beforeAll(async () => {
    server = await startMariadb();
    login = { host: '127.0.0.1', port: server.port, user: 'app', password: 'app', database: 'shop' };
    await server.query('create database shop');
    await server.query('create table shop.notes (n int)');
    await server.query(`create user app@'127.0.0.1' identified by 'app'`);
    await server.query(`grant all on shop.* to app@'127.0.0.1'`);
  });
  afterAll(() => server.stop());

  const write = (connection) => connection.query('insert into notes values (1)');
  const idOf = (connection) => connection.threadId;
  async function makeReadOnly() {
    onTestFinished(() => server.query('set global read_only = 0'));
    await server.query('set global read_only = 1');
  }

  test('a password that is no string fails the caller without retries', async () => {
    const db = quietPool(mysql({ ...login, password: 7 }), { acquireTimeoutMs: 5000 });
    expect((await failureOf(db.acquire())).code).toBe('OPEN_FAILED');
  });

  test('the first write that a read-only server refuses replaces every connection to it', async () => {
    const db = quietPool(mysql(login), { min: 3 });
    await db.ready();
    await makeReadOnly();
    await expect(db.use(write)).rejects.toMatchObject({ errno: 1290 });
    await until(() => db.stats().closedBy.retired === 3);
  });

  test("a replica's pool keeps its connections when a write is refused", async () => {
    await makeReadOnly();
    const db = quietPool(mysql(login));
    const id = await db.use(idOf);
    await expect(db.use(write)).rejects.toMatchObject({ errno: 1290 });
    expect(await db.use(idOf)).toBe(id);
  });

  test('a write in a read-only transaction costs no connection', async () => {
    const db = quietPool(mysql(login));
    const id = await db.use(idOf);
    const refused = db.use((connection) =>
      connection.query('start transaction read only').then(() => write(connection)),
    );
    await expect(refused).rejects.toMatchObject({ errno: 1792 });
    expect(await db.use(idOf)).toBe(id);
  });

  test("cancelOn stops an ORM's statement on the server", async () => {
    const db = new Kysely({ dialect: new MysqlDialect({ pool: mysqlPool(quietPool(mysql(login))) }) });
    const sleeping = async () =>
      (await server.query(`select id from information_schema.processlist where info = 'select sleep(60)'`)).length;
    const request = new AbortController();
    const failure = failureOf(cancelOn(request.signal, () => sql`select sleep(60)`.execute(db)));
    await until(async () => (await sleeping()) === 1);
    request.abort();
    expect(await failure).toBe(request.signal.reason);
    await until(async () => (await sleeping()) === 0);
  });
});
