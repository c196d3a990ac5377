// Participants and logs on real servers. Crashes and pauses of the coordinator are in faults.test.ts.
import { setTimeout as sleep } from 'node:timers/promises';
import { sql as drizzleSql } from 'drizzle-orm';
import { drizzle as drizzleMysql } from 'drizzle-orm/mysql2';
import { drizzle as drizzlePostgres } from 'drizzle-orm/node-postgres';
import { Kysely, MysqlDialect, PostgresDialect } from 'kysely';
import { coordinator, gated, leased, memoryLog, pool, resource, TransactionError } from 'leasehold';
import { mysql, mysqlLogSql, mysqlParticipant, mysqlPool } from 'leasehold/mysql';
import { pgPool, postgres, postgresLog, postgresLogSql } from 'leasehold/postgres';
import { checkParticipant, checkTransactionLog } from 'leasehold/testing';
import { PromiseConnection } from 'mysql2/promise';
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { startPostgres } from '../../../examples/support/postgres-server.js';
import { checkRetention } from '../../adapters/retention-contract.js';
import { follow, recordingLogger } from '../../support/fakes.js';
import { startMariadb } from '../../support/mariadb-server.js';
import { startProxy } from '../../support/proxy.js';
import { describeMariadb } from '../../support/suites.js';
import { isPostgres, logFor, participantFor, poolFor, preparedOn } from './servers.js';

const BOTH = ['a', 'b'];
const eventually = (read) => expect.poll(read, { timeout: 20_000, interval: 20 });
const call = { signal: new AbortController().signal, timeoutMs: 20_000 };
const record = (id, decision, deadline = 1000) => ({ id, decision, deadline, detail: '[]' });
const rowsOf = (result) => result.rows ?? result[0];

let server;
let owned = [];
let serial = 0;
const own = (thing) => {
  owned.unshift(thing);
  return thing;
};
const connect = (url = server.url, options = {}) => own(poolFor(url, options));
const keys = async () => (await server.query('select k from t order by k')).map((row) => row.k);
const put = (client, key) => client.query(`insert into t values ('${key}', 0)`);
const putBoth = async ({ a, b }, { id }) => {
  await put(a, 'a');
  await put(b, 'b');
  return id;
};

/** Two participants on one database, each with a pool of its own. */
function start({ url = server.url, a = connect(url), b = connect(), isolation = undefined, ...options } = {}) {
  const participants = { a: participantFor(url, a, { isolation }), b: participantFor(server.url, b) };
  const defaults = { name: 'tm', log: memoryLog(), recoverEveryMs: Infinity, logger: recordingLogger() };
  return own(coordinator({ ...defaults, participants, ...options }));
}

/** Leaves a transaction prepared on both participants, with the decision to commit in `log`. */
async function strand(log, options = {}, work = putBoth) {
  const cutOff = (url) => ({
    ...participantFor(url, connect(url)),
    finish: () => Promise.reject(new Error('cut off')),
  });
  return start({ log, participants: { a: cutOff(server.url), b: cutOff(server.url) }, ...options }).run(BOTH, work);
}

function onEitherServer(startServer) {
  beforeAll(async () => {
    server = await startServer();
    await server.query('create table t (k varchar(40) primary key, n int)');
  }, 120_000);
  afterAll(() => server.stop());
  afterEach(async () => {
    for (const thing of owned) await thing[Symbol.asyncDispose]();
    owned = [];
    const left = await preparedOn(server);
    // Their locks would make every later test fail too.
    if (isPostgres(server.url)) for (const id of left) await server.query(`rollback prepared '${id}'`);
    expect(left).toEqual([]);
    await server.query('delete from t');
  });

  test('the participant keeps the contract', () =>
    checkParticipant(participantFor(server.url, connect()), {
      write: put,
      has: async (key) => (await keys()).includes(key),
    }));

  test('the log keeps the contract, under any table name', () =>
    checkTransactionLog(() => logFor(server.url, connect(), { table: `a"b'c\`d\\?é ; --` })));

  test('the log leaves the finished records that it is asked to', () =>
    checkRetention(logFor(server.url, connect(), { table: 'retaining' })));

  test('many processes can create the log at once', async () => {
    const logs = Array.from({ length: 8 }, () => logFor(server.url, connect(), { table: 'crowded' }));
    const states = await Promise.all(logs.map((log) => log.open(call)));
    expect(new Set(states.map((state) => state.identity)).size).toBe(1);
    expect(states[0].warning).toMatch(/fsync is off|innodb_flush_log_at_trx_commit is 2/);
  });

  test('the fence waits for a decision that has passed it but is not committed yet', async () => {
    const table = `log_${++serial}`;
    const log = logFor(server.url, connect(), { table });
    await log.open(call);
    await using blocker = await connect().acquire();
    await blocker.value.query('begin');
    await blocker.value.query(`insert into ${table} values ('x', 1000, 'finished', 'abort', '')`);
    // MariaDB renews this view only after a pause in which no one has read it.
    const waiting = async () => {
      await sleep(120);
      const locks = isPostgres(server.url) ? 'pg_locks where not granted' : 'information_schema.innodb_lock_waits';
      return (await server.query(`select 1 from ${locks}`)).length;
    };

    const deciding = log.decide([record('x', 'commit')], call);
    await eventually(waiting).toBe(1);
    const forgetting = log.forget(1000, call);
    await eventually(waiting).toBe(2);
    expect(Number((await server.query(`select deadline from ${table} where id = 'header'`))[0].deadline)).toBe(0);
    await blocker.value.query('rollback');
    await forgetting;
    expect(await deciding).toEqual(['commit']);
  });

  test('a log that was emptied is an error to those who knew it, and another log to the rest', async () => {
    const table = `log_${++serial}`;
    const log = logFor(server.url, connect(), { table });
    const { identity } = await log.open(call);
    await server.query(`truncate table ${table}`);
    expect((await logFor(server.url, connect(), { table }).open(call)).identity).not.toBe(identity);
    const calls = [
      () => log.decide([record('x', 'abort')], call),
      () => log.read(['x'], call),
      () => log.unfinished(call),
      () => log.forget(5, call),
    ];
    for (const attempt of calls) await expect(attempt()).rejects.toMatchObject({ code: 'LOG_REPLACED' });
  });

  test('a log in a newer format, or in a table that a crash would empty, is refused', async () => {
    const table = `log_${++serial}`;
    const open = () => logFor(server.url, connect(), { table }).open(call);
    await open();
    await server.query(`update ${table} set detail = '{"format":2}'`);
    await expect(open()).rejects.toThrow('has format 2');
    await server.query(`alter table ${table} ${isPostgres(server.url) ? 'set unlogged' : 'engine = MyISAM'}`);
    await expect(open()).rejects.toThrow(/is unlogged|needs InnoDB/);
  });

  test('a user without the right to create tables can use a log made with the exported SQL', async () => {
    const table = `log_${++serial}`;
    const [ddl, user] = isPostgres(server.url)
      ? [`${postgresLogSql({ table })}; create role clerk login password 'secret'`, 'clerk']
      : [`${mysqlLogSql({ table })}; create user clerk@'127.0.0.1' identified by 'secret'`, `clerk@'127.0.0.1'`];
    await server.query(
      `${ddl}; grant select, insert, update, delete on ${table} to ${user}; grant insert on t to ${user}`,
    );
    const url = Object.assign(new URL(server.url), { username: 'clerk', password: 'secret' }).href;
    const tm = start({ url, log: logFor(url, connect(url), { table }) });
    await tm.ready();
    await tm.run(BOTH, putBoth);
    await tm.run(['a'], ({ a }) => put(a, 'c'));
    expect(await tm.recover()).toMatchObject({ unfinished: [], unreachable: [] });
    expect(await keys()).toEqual(['a', 'b', 'c']);
  });

  test("transactions that hold the log's whole pool, and wait for each other's locks, all commit", async () => {
    await server.query(`insert into t values ('hot', 0)`);
    const proxy = own(await startProxy(server));
    const shared = connect(proxy.url, { max: 1 });
    const a = leased(shared, { ttlMs: 60_000 });
    const tm = start({ a, log: logFor(server.url, shared, { table: `log_${++serial}` }) });
    await tm.ready();
    await Promise.all(Array.from({ length: 12 }, () => tm.run(BOTH, ({ a }) => a.query('update t set n = n + 1'))));
    expect(await server.query('select n from t')).toEqual([{ n: 12 }]);
    // PostgreSQL's connection is free once it has prepared, so the log borrows it. MariaDB's is not.
    expect(proxy.peak).toBe(isPostgres(server.url) ? 1 : 2);
    await tm.close();
    await shared.close();
    await eventually(() => proxy.open).toBe(0);
  });

  test("a log behind a gate gets a connection, not one of the gate's permits", async () => {
    const permits = own(pool(resource({ open: () => 'permit' }), { max: 1 }));
    const connections = gated(isPostgres(server.url) ? postgres(server.url) : mysql(server.url), permits);
    const log = logFor(server.url, own(pool(connections, { max: 1 })), { table: `log_${++serial}` });
    await start({ log }).run(BOTH, putBoth);
    expect(await keys()).toEqual(['a', 'b']);
  });

  test('recovery gets through when the whole pool waits for the locks of a prepared branch', async () => {
    const log = memoryLog();
    await strand(log);
    const a = connect(server.url, { max: 1 });
    const blocked = follow(a.use((client) => put(client, 'a')));
    await eventually(() => a.stats().held).toBe(1);
    const tm = start({ a, b: a, log });
    await eventually(async () => (await tm.recover()).unfinished).toEqual([]);
    await eventually(() => blocked.error?.message).toMatch(/duplicate/i);
  });

  test('the timeout breaks a deadlock that the server cannot see, and frees the locks', async () => {
    const tm = start();
    const run = tm.run(BOTH, async ({ a, b }) => [await put(a, 'k'), await put(b, 'k')], { timeoutMs: 500 });
    await expect(run).rejects.toMatchObject({ code: 'TX_ABORTED', cause: { code: 'TIMEOUT' } });
    await tm.run(['b'], ({ b }) => put(b, 'k'));
    expect(await keys()).toEqual(['k']);
  });

  test.each([
    ['sends COMMIT', (a) => a.query('COMMIT').catch(() => {}), 'tried to end its transaction'],
    ['sends ROLLBACK, and goes on', (a) => Promise.allSettled([a.query('rollback'), put(a, 'late')]), 'tried to end'],
    ['sends COMMIT behind a comment', (a) => a.query('/* app */ commit').catch(() => {}), 'tried to end'],
    [
      'chains to COMMIT',
      (a) =>
        a
          .on('notice', () => {})
          .query('commit')
          .catch(() => {}),
      'tried to end',
    ],
    ['leaves a statement running', (a) => void put(a, 'late').catch(() => {}), 'Is an await missing?'],
  ])('work that %s commits nothing', async (_, misbehave, message) => {
    const tm = start();
    for (const names of [BOTH, ['a']]) {
      const run = tm.run(names, async (clients) => {
        for (const name of names) await put(clients[name], name);
        return misbehave(clients.a);
      });
      await expect(run).rejects.toMatchObject({ code: 'TX_ABORTED', message: expect.stringContaining(message) });
    }
    expect(await keys()).toEqual([]);
  });

  test('work may use savepoints, and its client is useless afterwards', async () => {
    const tm = start({ a: connect(server.url, { max: 1 }) });
    const kept = await tm.run(BOTH, async ({ a }) => {
      await put(a, 'a');
      await a.query('savepoint s');
      await put(a, 'a').catch(() => a.query('rollback to savepoint s'));
      return { a };
    });
    await tm.run(['a'], () => expect(put(kept.a, 'late')).rejects.toMatchObject({ code: 'RELEASED' }));
    expect(await keys()).toEqual(['a']);
  });

  test('a rollback keeps the connection', async () => {
    const a = connect();
    const run = start({ a }).run(BOTH, async ({ a }) => [await put(a, 'k'), await put(a, 'k')]);
    await expect(run).rejects.toThrow(/duplicate/i);
    expect(a.stats()).toMatchObject({ idle: 1, totals: { closed: 0 } });
  });

  test('each participant has its own isolation level', async () => {
    const seen = (isolation) =>
      start({ isolation }).run(BOTH, async ({ a }) => {
        const count = async () => rowsOf(await a.query('select k from t')).length;
        const before = await count();
        await put(server, isolation);
        return (await count()) - before;
      });
    expect([await seen('read committed'), await seen('repeatable read')]).toEqual([1, 0]);
    expect(() => start({ isolation: 'serializable; drop' })).toThrow('isolation is "serializable; drop"');
  });

  test('Kysely and Drizzle run on the clients, and their writes share its fate', async () => {
    const work =
      (fails) =>
      async ({ a, b }) => {
        const only = resource({ open: () => a });
        const dialect = isPostgres(server.url)
          ? new PostgresDialect({ pool: pgPool(only) })
          : new MysqlDialect({ pool: mysqlPool(only) });
        await new Kysely({ dialect }).insertInto('t').values({ k: 'kysely' }).execute();
        await (isPostgres(server.url) ? drizzlePostgres : drizzleMysql)(b).execute(
          drizzleSql`insert into t values (${'drizzle'}, 0)`,
        );
        if (fails) throw new Error('changed my mind');
      };
    await expect(start().run(BOTH, work(true))).rejects.toThrow('changed my mind');
    await start().run(BOTH, work(false));
    expect(await keys()).toEqual(['drizzle', 'kysely']);
  });

  test('a process with one of two participants on a database finishes both branches, also a read-only one', async () => {
    const log = memoryLog();
    const id = await strand(log, {}, async ({ a, b }, { id }) => [await put(b, 'b'), await a.query('select 1'), id][2]);
    const logger = recordingLogger();
    const tm = start({ log, logger, participants: { a: participantFor(server.url, connect()) } });
    await eventually(async () => (await tm.recover()).unfinished).toEqual([]);
    expect([await keys(), await tm.outcome(id), logger.warnings]).toEqual([['b'], 'committed', []]);
  });
}

describe('on PostgreSQL', () => {
  // The log has to turn synchronous_commit on for itself.
  const settings = { max_prepared_transactions: 6, synchronous_commit: 'off' };
  onEitherServer(() => startPostgres({ settings }));

  test('the log commits synchronously and keeps the contract, whatever the defaults of its connections', async () => {
    const options = '-c default_transaction_isolation=serializable -c standard_conforming_strings=off';
    await server.query(`create schema "o'dd"; ${postgresLogSql({ schema: "o'dd" })};
      create function insist() returns trigger language plpgsql as
        $$ begin assert current_setting('synchronous_commit') = 'on'; return null; end $$;
      create constraint trigger insist after insert or update on "o'dd".leasehold_log
        initially deferred for each row execute function insist()`);
    const url = `${server.url}?options=${encodeURIComponent(options)}`;
    await checkTransactionLog(() => postgresLog(connect(url), { schema: "o'dd" }));
    expect(() => postgresLog(connect(), { table: 'é'.repeat(32) })).toThrow('1 to 63 bytes');
  });

  test.each([
    ['a failed statement', 'select 1 / 0', 'division by zero'],
    ['a COMMIT inside a script', 'select 1; commit', 'tried to end'],
    ['a COMMIT behind nested comments', '/* a /* b */ c */ commit', 'tried to end'],
    ['a ROLLBACK inside a script', 'select 1; rollback', 'tried to end'],
    ['an END behind comments', `-- it's\n select e'\\'', 1 as "'"; /* ' */ END`, 'tried to end'],
  ])('work that hides %s commits nothing', async (_, statement, message) => {
    for (const names of [BOTH, ['a']]) {
      const run = start().run(names, async (clients) => {
        for (const name of names) await put(clients[name], name);
        await clients.a.query(statement).catch(() => {});
        await put(clients.a, 'late').catch(() => {});
      });
      await expect(run).rejects.toMatchObject({ code: 'TX_ABORTED', message: expect.stringContaining(message) });
    }
    expect(await keys()).toEqual([]);
  });

  test('words that only look like the end of a transaction pass', async () => {
    await start().run(BOTH, async ({ a }) => {
      await a.query(`do $x$ begin insert into t values ('a; commit', 0); end $x$; -- ; rollback`);
      await a.query(`select case when true then '; end' end as "; abort", e'\\'; commit' /* ; commit */`);
      await a.query('create function one() returns int begin atomic select 1; end');
    });
    expect(await keys()).toEqual(['a; commit']);
  });

  test('a deferred constraint aborts every branch, in two phases or one', async () => {
    await server.query('create table late (n int unique deferrable initially deferred)');
    for (const names of [BOTH, ['b']]) {
      const run = start().run(names, async ({ a, b }) => [
        a && (await put(a, 'a')),
        await b.query('insert into late values (1), (1)'),
      ]);
      await expect(run).rejects.toMatchObject({ code: 'TX_ABORTED', cause: { code: '23505' } });
    }
    expect(await keys()).toEqual([]);
  });

  test('a branch that only read is not prepared, and one that wrote through a SELECT is', async () => {
    const log = memoryLog();
    await strand(log, {}, async ({ a, b }) => {
      await a.query('update t set n = 1');
      await b.query(`with w as (insert into t values ('b', 0)) select 1`);
    });
    const tm = start({ log });
    expect(await tm.pending()).toMatchObject([{ branches: [{ participant: 'b', state: 'prepared' }] }]);
    await tm.recover();
    expect(await keys()).toEqual(['b']);
  });

  test('a branch that was rolled back by hand is a heuristic outcome', async () => {
    const log = memoryLog();
    const id = await strand(log);
    await server.query(`rollback prepared '${(await preparedOn(server))[0]}'`);
    expect((await start({ log }).recover()).unfinished).toMatchObject([{ id, decision: 'commit', heuristic: true }]);
  });

  test('a participant that leads to the wrong database says so, and its commit cannot be forgotten', async () => {
    const log = memoryLog();
    const id = await strand(log);
    const elsewhere = await server.createDatabase('elsewhere');
    const misled = start({ log, a: connect(elsewhere), b: connect(elsewhere) });
    await eventually(() => misled.pending()).toHaveLength(1);
    await expect(misled.resolve(id, 'forget')).rejects.toMatchObject({
      code: 'TX_REFUSED',
      message: expect.stringContaining('prepared in database "postgres", but this participant leads to "elsewhere"'),
    });
    await start({ log }).recover();
    expect(await keys()).toEqual(['a', 'b']);
  });

  test('work that tries to commit by itself gets an error with the id of its transaction', async () => {
    const error = await start()
      .run(BOTH, ({ a }) => a.query('commit'))
      .catch((thrown) => thrown);
    expect(error).toBeInstanceOf(TransactionError);
    expect(error).toMatchObject({ code: 'TX_ABORTED', id: expect.stringMatching(/^lh1/) });
  });

  test('ready says whose failure it was', async () => {
    await expect(start({ log: postgresLog(connect(), { schema: 'none' }) }).ready()).rejects.toMatchObject({
      code: 'UNAVAILABLE',
      message: 'coordinator "tm" could not use its log: schema "none" does not exist',
    });
    await expect(start({ b: connect(server.urlOf('none')) }).ready()).rejects.toThrow('could not use participant "b"');
  });

  test('a branch that was prepared under another role of the user is finished as that role', async () => {
    await server.query(
      `create role tenant; grant all on t to tenant; create role app login password 'secret' noinherit in role tenant`,
    );
    const url = Object.assign(new URL(server.url), { username: 'app', password: 'secret' }).href;
    const a = connect(url, { max: 1 });
    await start({ url, a }).run(BOTH, async (clients, transaction) => {
      await clients.a.query('set local role tenant');
      await putBoth(clients, transaction);
    });
    expect(await keys()).toEqual(['a', 'b']);
    expect((await a.use((client) => client.query('select current_user::text'))).rows).toEqual([
      { current_user: 'app' },
    ]);
  });

  test("another role's branch is reported, and does not stop start-up", async () => {
    const log = memoryLog();
    await strand(log);
    await server.query(`create role stranger login password 'secret'`);
    const url = Object.assign(new URL(server.url), { username: 'stranger', password: 'secret' }).href;
    const logger = recordingLogger();
    await start({ url, log, logger, recoverEveryMs: 60_000 }).ready();
    expect(logger.warnings).toMatchObject([{ event: 'stuck', msg: expect.stringContaining('permission denied') }]);
    expect(await keys()).toEqual(['b']);
    await start({ log }).recover();
  });

  test('max_prepared_transactions is named when it is used up', async () => {
    for (let n = 0; n < 5; n++) await server.query(`begin; prepare transaction 'other ${n}'`);
    await expect(start().run(BOTH, putBoth)).rejects.toThrow('max_prepared_transactions');
    for (let n = 0; n < 5; n++) await server.query(`rollback prepared 'other ${n}'`);
  });

  test('a server without prepared transactions is named, and is not taken for the one that has a branch', async () => {
    const other = own(await startPostgres({ settings: { max_prepared_transactions: 0 } }));
    await other.query('create table t (k text, n int)');
    const log = memoryLog();
    const tm = start({ url: other.url, log });
    await expect(tm.ready()).rejects.toThrow('max_prepared_transactions');
    await expect(tm.run(BOTH, putBoth)).rejects.toThrow('max_prepared_transactions');

    await strand(log);
    const astray = start({
      log,
      participants: {
        a: participantFor(other.url, connect(other.url)),
        b: participantFor(other.url, connect(other.url)),
      },
    });
    const problem = async () => (await astray.recover()).unfinished[0]?.branches[0].problem ?? '';
    await eventually(problem).toContain('but this participant leads to');
    await start({ log }).recover();
    expect(await keys()).toEqual(BOTH);
  });

  test.each([
    ['dropReply', ['a']],
    ['dropRequest', []],
  ])('after %s of a commit in one phase, the server tells what happened', async (drop, expected) => {
    const proxy = own(await startProxy(server));
    const tm = start({ url: proxy.url });
    void proxy[drop](/^Q.{4}commit/s);
    const said = await tm
      .run(['a'], ({ a }) => put(a, 'a'))
      .then(
        () => 'committed',
        (error) => error,
      );
    const learn = () => tm.recover().then(() => tm.outcome(said.id));
    const outcome = () => (said.code === 'TX_IN_DOUBT' ? learn() : said.code === 'TX_ABORTED' ? 'aborted' : said);
    await eventually(outcome).toBe(expected.length ? 'committed' : 'aborted');
    expect(await keys()).toEqual(expected);
  });

  test('a commit in one phase that leaves no trace to ask about is in doubt when its reply is lost', async () => {
    const proxy = own(await startProxy(server));
    void proxy.dropReply(/^Q.{4}commit/s);
    const run = start({ url: proxy.url }).run(['a'], ({ a }) => a.query('notify paid'));
    await expect(run).rejects.toMatchObject({ code: 'TX_IN_DOUBT' });
  });

  test('a commit in one phase that a crash lost is not mistaken for the transaction that reuses its xid', async () => {
    const participant = participantFor(server.url, connect());
    const proxy = own(await startProxy(server));
    await using handle = await connect(proxy.url).acquire();
    await server.query('checkpoint');
    const branch = await participant.begin(handle.value, 'lost');
    await branch.client.query('select txid_current()');
    const dropped = proxy.dropRequest(/^Q.{4}commit/s, { after: 'silence' });
    const committing = follow(branch.commit());
    await dropped;
    await server.restart();
    proxy.cut();
    await eventually(() => committing.state).toBe('rejected');
    for (let n = 0; n < 5; n++) await put(server, n);
    expect(await connect().use((client) => participant.outcome(client, branch.receipt))).not.toBe('committed');
  });
});

describeMariadb('on MariaDB', () => {
  onEitherServer(startMariadb);

  test('the log keeps the contract, whatever the settings of its connections', async () => {
    const onOpen = async (connection) => {
      await connection.query(`set autocommit = 0, completion_type = 'CHAIN', sql_mode = 'ANSI,NO_BACKSLASH_ESCAPES'`);
      await connection.query('set session transaction isolation level read uncommitted');
    };
    const config = { uri: server.url, rowsAsArray: true, namedPlaceholders: true, charset: 'latin1_swedish_ci' };
    await checkTransactionLog(() => logFor(server.url, own(pool(mysql(config, { onOpen }))), { table: 'odd' }));
  });

  test('a branch is not lost when its connection is, however slowly the server lets go of it', async () => {
    // Each variable has to be freed between the two halves of the server's hand-over.
    const ballast = `set ${Array.from({ length: 30_000 }, (_, n) => `@v${n} = 1`)}`;
    const real = mysqlParticipant(connect());
    const cut = new Set();
    const finish = async (connection, id, decision) => {
      if (!cut.has(id) && cut.add(id)) connection.connection.stream.destroy();
      let answer;
      do answer = await real.finish(connection, id, decision);
      while (answer === 'busy');
      return answer;
    };
    const tm = start({ participants: { a: { ...real, finish }, b: mysqlParticipant(connect()) } });
    const names = [...'01234567'];
    await Promise.all(names.map((key) => tm.run(BOTH, ({ a }) => a.query(ballast).then(() => put(a, key)))));
    expect(await keys()).toEqual(names);
  });

  // An older mysql2 has no reset().
  test.each(['rollback', 'changeUser', 'reset'].filter((method) => method in PromiseConnection.prototype))(
    "work that calls the driver's %s() commits nothing",
    async (method) => {
      const run = start().run(BOTH, async (clients, transaction) => {
        await putBoth(clients, transaction);
        await clients.a[method]().catch(() => {});
        await put(clients.a, 'late').catch(() => {});
      });
      await expect(run).rejects.toThrow('tried to end its transaction');
      expect(await keys()).toEqual([]);
    },
  );

  test('work that hides a deadlock commits nothing', async () => {
    await server.query(`insert into t values ('x', 0), ('y', 0)`);
    const touch = (client, key) => client.query(`update t set n = n + 1 where k = '${key}'`);
    await using rival = await connect().acquire();
    await rival.value.query('begin');
    // The server rolls back the lighter of the two.
    for (let n = 0; n < 10; n++) await put(rival.value, `weight ${n}`);
    await touch(rival.value, 'x');
    const a = connect();
    const run = start({ a }).run(BOTH, async ({ a, b }) => {
      await put(b, 'b');
      await touch(a, 'y');
      await Promise.allSettled([touch(a, 'x'), touch(rival.value, 'y')]);
      await put(a, 'late').catch(() => {});
    });
    await expect(run).rejects.toMatchObject({ code: 'TX_ABORTED' });
    await rival.value.query('rollback');
    expect(await keys()).toEqual(['x', 'y']);
  });

  test('a commit in one phase without a reply stays in doubt, since the server cannot tell', async () => {
    const proxy = own(await startProxy(server));
    const tm = start({ url: proxy.url });
    void proxy.dropReply('one phase');
    const error = await tm.run(['a'], ({ a }) => put(a, 'a')).catch((error) => error);
    expect([error.code, await tm.outcome(error.id), await keys()]).toEqual(['TX_IN_DOUBT', 'unknown', ['a']]);
  });

  test.each([
    ['5.7.6-log', false],
    ['5.7.7', true],
    ['8.4.0', true],
    ['10.4.34-MariaDB', false],
    ['11.4.2-MariaDB-ubu2404', true],
  ])('version %s is accepted: %s', async (version, accepted) => {
    const onOpen = (connection) => {
      const query = connection.query.bind(connection);
      connection.query = (sent) =>
        query(sent.sql === 'select version()' ? { ...sent, sql: `select '${version}'` } : sent);
    };
    const tm = start({ participants: { a: mysqlParticipant(mysql(server.url, { onOpen })) } });
    for (const attempt of [tm.ready(), tm.run(['a'], () => {})].map((running) => running.catch((error) => error))) {
      expect(await attempt).toEqual(
        accepted ? undefined : expect.objectContaining({ message: expect.stringContaining('needs MySQL 5.7.7') }),
      );
    }
  });
});
