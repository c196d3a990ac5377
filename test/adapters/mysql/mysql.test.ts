import { connect } from 'node:net';
import { mysql } from 'leasehold/mysql';
import { afterAll, beforeAll, expect, test, vi } from 'vitest';
import { selfSigned } from '../../support/certificate.js';
import { recordingLogger } from '../../support/fakes.js';
import { startMariadb } from '../../support/mariadb-server.js';
import { startProxy } from '../../support/proxy.js';
import { describeMariadb } from '../../support/suites.js';
import { failureOf, quietPool, recipeContract, scoped, until } from '../recipe-contract.js';

describeMariadb('mysql', () => {
  const { cert, key } = selfSigned();
  let server;

  beforeAll(async () => {
    const settings = { ssl_cert: 'cert.pem', ssl_key: 'key.pem', innodb_lock_wait_timeout: 600 };
    server = await startMariadb({ settings, files: { 'cert.pem': cert, 'key.pem': key } });
    // A prepared branch holds its lock with no connection, and through restarts.
    await server.query(`
      create table notes (text text); create table locked (id int primary key);
      create procedure half_done() begin start transaction; insert into notes values ('lost'); signal sqlstate '45000'; end;
      xa start 'lock'; insert into locked values (1); xa end 'lock'; xa prepare 'lock'`);
  });
  afterAll(() => server.stop());

  const idOf = async (connection) => (await connection.query('select connection_id() as id'))[0][0].id;
  const BLOCK = 'select * from locked for update';
  const block = (connection) => connection.query(BLOCK);
  const blocked = async () =>
    (await server.query('select 1 from information_schema.processlist where info = ?', [BLOCK])).length;
  const lostNotes = async (connection) => (await connection.query(`select * from notes where text = 'lost'`))[0];

  recipeContract({
    recipe: mysql,
    server: () => server,
    idOf,
    terminate: (id) => server.query('kill ?', [id]),
    fail: (connection) => connection.query('select * from missing'),
    block,
    blocked,
    wrongDatabase: '/missing',
  });

  test.each(['check', 'reset'])("a transaction that the user's %s leaves open is rolled back", async (hook) => {
    const db = quietPool(mysql(server.url, { [hook]: (connection) => connection.query('begin') }), {
      max: 1,
      checkAfterIdleMs: 0,
    });
    const id = await db.use(idOf);
    const [rows] = await db.use((connection) =>
      connection.query('select connection_id() as id, @@in_transaction as open'),
    );
    expect(rows).toEqual([{ id, open: 0 }]);
  });

  test('a config is checked too', () => {
    expect(() => mysql({ uri: undefined })).toThrow(/uri is undefined/);
    expect(() => mysql({ uri: server.url, connectionLimit: 20 })).toThrow(/connectionLimit is 20/);
  });

  test('an untrusted certificate is not retried', async () => {
    const error = await failureOf(quietPool(mysql({ uri: server.url, ssl: {} })).acquire());
    expect(error).toMatchObject({ code: 'OPEN_FAILED', message: expect.stringMatching(/certificate/) });
  });

  test.each([
    ['a transaction', ['begin', `insert into notes values ('lost')`]],
    ['a transaction that a failed procedure began', ['call half_done()']],
    ['autocommit off', ['set autocommit = 0', `insert into notes values ('lost')`]],
    ['a chaining transaction', [`set completion_type = 'CHAIN'`, 'begin', `insert into notes values ('lost')`]],
  ])('a connection that comes back with %s is cleaned and kept', async (_, statements) => {
    const db = quietPool(mysql(server.url));
    const id = await db.use(idOf);
    await db.use(async (connection) => {
      for (const sql of statements) await connection.query(sql).catch((error) => expect(error.sqlState).toBe('45000'));
    });
    const [[state]] = await db.use((connection) => connection.query('select @@autocommit a, @@in_transaction t'));
    expect(state).toEqual({ a: 1, t: 0 });
    expect(await db.use(lostNotes)).toEqual([]);
    expect(await db.use(idOf)).toBe(id);
  });

  const databaseOf = async (connection) => (await connection.query('select database() as name'))[0][0].name;

  test.each([
    ['changeUser', (connection) => connection.changeUser({ database: 'mysql' })],
    ['USE', (connection) => connection.query('/* now */ USE mysql')],
  ])('a database that a holder chose by %s does not reach the next', async (_, change) => {
    const db = quietPool(mysql(server.url), { max: 1 });
    expect(await db.use((connection) => change(connection).then(() => databaseOf(connection)))).toBe('mysql');
    expect(await db.use(databaseOf)).toBe('test');
  });

  test('the database stays as onOpen chose it', async () => {
    const db = quietPool(mysql(server.url, { onOpen: (connection) => connection.query('use mysql') }), { max: 1 });
    await db.use((connection) => connection.query('use test'));
    expect(await db.use(databaseOf)).toBe('mysql');
  });

  test.each([
    ['changeUser', (connection) => connection.changeUser({})],
    ['reset', (connection) => connection.reset?.()],
  ])('a reset by %s keeps the connection, and its prepared statements work', async (_, reset) => {
    const db = quietPool(mysql(server.url, { reset }), { max: 1 });
    const id = () => db.use(async (connection) => (await connection.execute('select connection_id() as id'))[0][0].id);
    expect(new Set([await id(), await id(), await id()]).size).toBe(1);
  });

  test.each([
    ['an option', () => ({ uri: server.url, pipelining: true })],
    ['a URL', () => `${server.url}?pipelining=true`],
  ])('with pipelining in %s, a queued statement is not sent ahead, to commit after a discard', async (_, target) => {
    const handle = await mysql(target()).acquire();
    const sent = Promise.allSettled([block(handle.value), handle.value.query(`insert into notes values ('lost')`)]);
    await until(async () => (await blocked()) === 1);
    // The server then goes on to whatever it has been sent, as it would if the lock came free.
    handle.value.connection.stream.pause();
    await server.query('kill query ?', [handle.value.threadId]);
    await until(async () => (await blocked()) === 0);
    await Promise.all([handle.discard(), sent]);
    expect(await server.query(`select * from notes where text = 'lost'`)).toEqual([]);
  });

  test.each([
    ['a password that is a number', () => mysql({ uri: server.url, password: 7 })],
    ['a database that is a number', () => mysql({ uri: server.url, database: 2024 })],
    ['a typing error in onOpen', () => mysql(server.url, { onOpen: (connection) => connection.qeury('x') })],
    ...[
      `sql_mode = 'strct'`,
      `time_zone = 'Mars'`,
      `wait_timeout = 'long'`,
      'names klingon',
      'names utf8mb4 collate x',
    ].map((setting) => [
      `set ${setting} in onOpen`,
      () => mysql(server.url, { onOpen: (one) => one.query(`set ${setting}`) }),
    ]),
  ])('%s fails at once', async (_, recipe) => {
    const db = quietPool(recipe());
    expect((await failureOf(db.acquire())).code).toBe('OPEN_FAILED');
    expect(db.stats().totals.openFailed).toBe(1);
  });

  test('a user who has too many connections is retried, whatever its name', async () => {
    await server.query(`create user certificates@'127.0.0.1' with max_user_connections 1`);
    const recipe = mysql({ host: '127.0.0.1', port: server.port, user: 'certificates' });
    const first = await recipe.acquire();
    const db = quietPool(recipe);
    db.on('openFailed', () => void first.release());
    expect(await db.use(idOf)).toBeGreaterThan(0);
  });

  test('a refused login still says that no password was given', async () => {
    const error = await failureOf(quietPool(mysql({ host: '127.0.0.1', port: server.port, user: 'admin' })).acquire());
    expect(error.message).toContain('using password: NO');
  });

  test.each([
    [
      'a socket and no host',
      () => `mysql://admin:${new URL(server.url).password}@/test?socketPath=${server.socketPath}`,
    ],
    ['white space around it', () => ` ${server.url}\n`],
    ["another tool's scheme", () => server.url.replace('mysql:', 'mysql+pymysql:')],
  ])('a URL with %s connects', async (_, url) => {
    expect(await quietPool(mysql(url())).use(databaseOf)).toBe('test');
  });

  test("a pool's setting in a URL gets a warning that names the one to use", async () => {
    const logger = recordingLogger();
    await quietPool(mysql(`${server.url}?connectionLimit=2`), { logger }).use(idOf);
    expect(JSON.stringify(logger.lines)).toMatch(/connectionLimit.*max/);
  });

  test('autocommit stays as onOpen set it', async () => {
    const db = quietPool(mysql(server.url, { onOpen: (connection) => connection.query('set autocommit = 0') }));
    await db.use((connection) => connection.query('set autocommit = 1'));
    expect((await db.use((connection) => connection.query('select @@autocommit a')))[0]).toEqual([{ a: 0 }]);
  });

  test.each([
    ['active', []],
    ['ended', ['end']],
    ['prepared', ['end', 'prepare']],
  ])('a connection that comes back with an %s XA branch is closed', async (xid, steps) => {
    const db = quietPool(mysql(server.url), { max: 1 });
    const id = await db.use(idOf);
    await db.use(async (connection) => {
      await connection.query('xa start ?', [xid]);
      await connection.query(`insert into notes values ('lost')`);
      for (const step of steps) await connection.query(`xa ${step} ?`, [xid]);
    });
    expect(await db.use(idOf)).not.toBe(id);
    expect(await db.use(lostNotes)).toEqual([]);
    const prepared = (await server.query('xa recover')).map(({ data }) => String(data));
    expect(prepared.includes(xid)).toBe(xid === 'prepared');
  });

  test('a connection with an unread stream is closed, and the stream fails instead of hanging', async () => {
    const db = quietPool(mysql(server.url), { max: 1 });
    const id = await db.use(idOf);
    const rows = await db.use(async ({ connection }) => {
      const iterator = connection.query('select seq from seq_1_to_1000000').stream()[Symbol.asyncIterator]();
      await iterator.next();
      return iterator;
    });
    expect(await db.use(idOf)).not.toBe(id);
    await expect(async () => {
      while (!(await rows.next()).done);
    }).rejects.toMatchObject({ code: 'BROKEN' });
  });

  test("a query past mysql2's own timeout is killed, and its callback is called once", async () => {
    const handle = await mysql(server.url).acquire();
    const callback = vi.fn();
    handle.value.connection.query({ sql: BLOCK, timeout: 10 }, callback);
    await until(async () => callback.mock.calls.length > 0 && (await blocked()) === 1);
    await handle.release();
    await until(async () => (await blocked()) === 0);
    expect(callback).toHaveBeenCalledOnce();
  });

  test.each([
    ['TLS', () => ({ ssl: { ca: cert } })],
    ['a Unix socket', () => ({ socketPath: server.socketPath })],
    ['a connection that reshapes its rows', () => ({ nestTables: true, typeCast: () => 'x' })],
  ])('a blocked statement is killed over %s', async (_, route) => {
    const handle = await mysql({ uri: server.url, ...route() }).acquire();
    const failure = failureOf(block(handle.value));
    await until(async () => (await blocked()) === 1);
    await handle.discard();
    expect((await failure).code).toBe('BROKEN');
    await until(async () => (await blocked()) === 0);
  });

  test('a stranger who has the same thread id after a restart is not killed', async () => {
    await server.restart();
    const proxy = scoped(await startProxy(server));
    let port = proxy.port;
    const handle = await mysql({ uri: server.url, stream: () => connect(port, '127.0.0.1') }).acquire();
    const id = handle.value.threadId;
    proxy.silence();
    const failure = failureOf(block(handle.value));
    await server.restart();
    port = server.port;
    await using stranger = await mysql(server.url).acquire();
    expect(stranger.value.threadId).toBe(id);

    await Promise.all([handle.discard(), failure]);

    expect(await idOf(stranger.value)).toBe(id);
  });
});
