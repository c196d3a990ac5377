// Transactions that code joins by itself. `a` is the database `test`, and `b` the database `other`.
import { EventEmitter, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'drizzle-orm';
import { int, mysqlTable, text } from 'drizzle-orm/mysql-core';
import { drizzle } from 'drizzle-orm/mysql2';
import knex from 'knex';
import { Kysely, sql as kyselySql, MysqlDialect } from 'kysely';
import { coordinator } from 'leasehold';
import { mysqlLog, mysqlLogSql, mysqlParticipant, mysqlPool } from 'leasehold/mysql';
import { beforeAll, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { recordingLogger } from '../../support/fakes.js';
import { startProxy } from '../../support/proxy.js';
import { put } from './commit-support.js';

const ignore = () => {};
const boom = () => Promise.reject(new Error('boom'));
const failure = (promise) =>
  promise.then(
    () => expect.unreachable('It resolved.'),
    (error) => error,
  );
const insert = (key) => `insert into t values ('${key}', 0)`;

const MISNAMED = { code: 'UNSUPPORTED', message: expect.stringMatching(/participant "a".*decideIn/) };

const ORMS = {
  Kysely(pool) {
    const db = new Kysely({ dialect: new MysqlDialect({ pool }) });
    const on = (where) => (key) => kyselySql.raw(insert(key)).execute(where);
    const builder = (level) => (level ? db.transaction().setIsolationLevel(level) : db.transaction());
    return { add: on(db), own: (work, level?) => builder(level).execute((tx) => work(on(tx))) };
  },
  Drizzle(pool) {
    const db = drizzle(pool);
    const on = (where) => async (key) => await where.execute(sql.raw(insert(key)));
    return {
      add: on(db),
      own: (work, isolationLevel?) => db.transaction((tx) => work(on(tx)), isolationLevel && { isolationLevel }),
    };
  },
  Knex(connectionPool) {
    const db = knex({ client: 'mysql2', connectionPool, log: { warn: ignore } });
    const on = (where) => async (key) => await where.raw(insert(key));
    return { add: on(db), own: (work, isolationLevel?) => db.transaction((tx) => work(on(tx)), { isolationLevel }) };
  },
};

export function joiningCases(db) {
  describe('joining', () => {
    beforeAll(() => db.server.query('create database other; create table other.t like test.t'));
    beforeEach(() => db.server.query('delete from other.t; drop table if exists leasehold_log, other.leasehold_log'));

    const otherKeys = async () => (await db.server.query('select k from other.t order by k')).map((row) => row.k);
    function shopOn(options = {}, config = {}) {
      const connections = db.connect({ multipleStatements: false, max: 4, ...config });
      const others = db.connect({ uri: db.server.urlOf('other'), multipleStatements: false, max: 4 });
      const participants = { a: mysqlParticipant(connections), b: mysqlParticipant(others) };
      const defaults = { name: 'shop', recoverEveryMs: Infinity, logger: recordingLogger() };
      const shop = db.own(coordinator({ ...defaults, participants, ...options }));
      const pool = mysqlPool(shop.resource('a'));
      return { shop, connections, pool, a: pool.promise(), b: mysqlPool(shop.resource('b')).promise() };
    }
    const deciding = (log = mysqlLog(db.connect()), config = {}) => ({
      log,
      ...shopOn({ log, decideIn: 'a' }, config),
    });

    describe.each(Object.keys(ORMS))('%s', (name) => {
      test('joins a transaction, and works as usual outside one', async () => {
        const { shop, pool } = shopOn();
        const { add } = ORMS[name](pool);
        await add('outside');
        await shop.transaction(async () => {
          await Promise.all([add('kept 1'), add('kept 2')]);
          expect(await db.keys()).toEqual(['outside']);
        });
        await expect(shop.transaction(() => add('lost').then(boom))).rejects.toThrow('boom');
        expect(await db.keys()).toEqual(['kept 1', 'kept 2', 'outside']);
      });

      test("has its own transactions side by side, and none undoes another's work", async () => {
        const { shop, pool } = shopOn();
        const { add, own } = ORMS[name](pool);
        await shop.transaction(async () => {
          const undone = own((add) => add('lost').then(boom));
          await Promise.all([failure(undone), add('plain'), own((add) => add('own'))]);
          expect(await db.keys()).toEqual([]);
        });
        await failure(shop.transaction(() => own((add) => add('lost too')).then(boom)));
        expect(await db.keys()).toEqual(['own', 'plain']);
      });

      test('may ask for no more isolation than the transaction has', async () => {
        const { shop, pool } = shopOn();
        const { own } = ORMS[name](pool);
        await shop.transaction(() => own((add) => add('weaker'), 'read committed'));
        const strict = () => own((add) => add('strict'), 'serializable');
        const error = await failure(shop.transaction(strict));
        expect(`${error.message} ${error.cause?.message}`).toContain('isolation to transaction()');
        await shop.transaction(strict, { isolation: 'serializable' });
        expect(await db.keys()).toEqual(['strict', 'weaker']);
      });
    });

    test("what a callback or a command's listener sends is in the transaction", async () => {
      const { shop, pool } = shopOn();
      const starts = [
        (next) => pool.query('select ?', [1], next),
        (next) => pool.query('select * from missing', next),
        (next) => pool.execute('select ?', ['1'], next),
        (next) => pool.query('select 1').on('result', next),
        (next) => pool.query('select 1').on('end', next),
        (next) => pool.query('select 1').stream().on('data', next),
        (next) => pool.getConnection((_, one) => one.ping(next)),
        (next) => pool.getConnection((_, one) => one.beginTransaction(() => one.commit(next))),
        (next) => pool.getConnection((_, one) => one.prepare('select 1', (_, made) => made.execute([], next))),
      ];
      const work = async () => {
        for (const [key, start] of starts.entries()) {
          expect(await new Promise((resolve) => start(() => pool.query(insert(key), resolve)))).toBeNull();
        }
        throw new Error('boom');
      };
      await expect(shop.transaction(work)).rejects.toThrow('boom');
      expect(await db.keys()).toEqual([]);
    });

    test('commands that are sent without waiting keep their order', async () => {
      const { shop, a } = shopOn();
      await shop.transaction(async () => {
        const one = await a.getConnection();
        await Promise.all([
          ...[one.beginTransaction(), put(one, 'lost'), one.rollback()],
          ...[one.query('START TRANSACTION'), put(one, 'kept'), one.query('COMMIT WORK;')],
        ]);
        one.release();
      });
      expect(await db.keys()).toEqual(['kept']);
    });

    test('a statement that straggles in is refused', async () => {
      const { shop } = shopOn();
      const [client, statement] = await shop.transaction(async () => {
        const { value } = await shop.resource('a').acquire();
        const statement = await value.prepare('insert into t values (?, 0)');
        await statement.execute(['kept']);
        return [value, statement];
      });
      await expect(put(client, 'late')).rejects.toMatchObject({ code: 'RELEASED' });
      await expect(put(client.connection.promise(), 'late')).rejects.toMatchObject({ code: 'RELEASED' });
      await expect(statement.execute(['late'])).rejects.toMatchObject({ code: 'RELEASED' });
      expect(await db.keys()).toEqual(['kept']);
    });

    test('a stream is read with back pressure, and one that is abandoned lets the work go on', async () => {
      const { shop, pool, a } = shopOn();
      const ten = `(${Array.from({ length: 10 }, (_, n) => `select ${n} n`).join(' union ')})`;
      const thousand = `select 1 from ${ten} x, ${ten} y, ${ten} z`;
      await shop.transaction(async () => {
        expect(await pool.query(thousand).stream({ highWaterMark: 2 }).toArray()).toHaveLength(1000);
        for await (const _ of pool.query(thousand).stream({ highWaterMark: 2 })) break;
        await put(a, 'kept');
      });
      expect(await db.keys()).toEqual(['kept']);
    });

    test("Drizzle's iterator may be left early, also as the last thing that the work does", async () => {
      const { shop, pool, a } = shopOn();
      const ten = `(${Array.from({ length: 10 }, (_, n) => `select ${n} n`).join(' union ')})`;
      await db.server.query(`create or replace view numbers as select x.n from ${ten} x, ${ten} y, ${ten} z`);
      const numbers = drizzle(pool)
        .select()
        .from(mysqlTable('numbers', { n: int() }));
      await shop.transaction(async () => {
        for await (const _ of numbers.iterator()) break;
        await put(a, 'kept');
        for await (const _ of numbers.iterator()) break;
      });
      expect(await db.keys()).toEqual(['kept']);
    });

    test('a deadlock that an abandoned iterator loses after the work has ended aborts the transaction', async () => {
      const { shop, pool, a } = shopOn();
      const rows = Array.from({ length: 200 }, (_, n) => `(${n}, repeat('x', 1000))`);
      await db.server.query(`create table wide (n int primary key, filler text); insert into wide values ${rows}`);
      const wide = drizzle(pool)
        .select()
        .from(mysqlTable('wide', { n: int(), filler: text() }));
      await db.connect().use(async (rival) => {
        // The server rolls back the one that has written less.
        await rival.query('begin');
        await rival.query(`insert into other.t values ${rows.map((_, n) => `('${n}', 0)`)}`);
        await rival.query('select n from wide where n = 199 for update');
        const work = new EventEmitter();
        const failed = failure(
          shop.transaction(async () => {
            await put(a, 'lost');
            for await (const _ of wide.for('update').iterator()) break;
            work.emit('ended');
          }),
        );
        await once(work, 'ended');
        await rival.query('select n from wide where n = 0 for update');
        expect(await failed).toMatchObject({ code: 'TX_ABORTED' });
      });
      expect(await db.keys()).toEqual([]);
    });

    test('a stream is read to its end though its client was returned first', async () => {
      const { shop, pool } = shopOn();
      const rows = await shop.transaction(async () => {
        const one = await pool.promise().getConnection();
        const stream = one.connection.query('select 1 union select 2 union select 3').stream({ highWaterMark: 1 });
        one.release();
        return stream.toArray();
      });
      expect(rows).toHaveLength(3);
    });

    test.each(['do 1; commit', 'begin; do 1', 'do 1; /*! rollback */', 'commit and chain'])(
      '%j aborts the transaction',
      async (text) => {
        const { shop, a } = shopOn({}, { multipleStatements: true });
        const work = () => put(a, 'lost').then(() => a.query(text).catch(ignore));
        await expect(shop.transaction(work)).rejects.toMatchObject({ code: 'TX_ABORTED' });
        expect(await db.keys()).toEqual([]);
      },
    );

    test.each(['create table made (n int)', 'truncate other.t', 'lock tables t write'])(
      '%j commits nothing',
      async (text) => {
        const { shop, a } = shopOn();
        await failure(shop.transaction(() => put(a, 'lost').then(() => a.query(text))));
        expect(await db.keys()).toEqual([]);
      },
    );

    test('a procedure, a temporary table, a caught failure and a nested transaction commit together', async () => {
      await db.server.query(`create procedure adds() ${insert('called')}`);
      const { shop, a } = shopOn();
      await shop.transaction(async () => {
        await failure(shop.transaction(() => a.query('call adds()').then(boom), { propagation: 'nested' }));
        await a.query('create temporary table scratch (n int)');
        await a.query('call adds()');
        await failure(put(a, 'called'));
        await put(a, 'last');
      });
      expect(await db.keys()).toEqual(['called', 'last']);
    });

    test.each([
      ['commit', 'TX_HEURISTIC', ['first']],
      ['commit; start transaction', 'TX_HEURISTIC', ['first']],
      ['truncate other.t', 'TX_HEURISTIC', ['first']],
      ['rollback', 'TX_ABORTED', []],
    ])('a procedure that runs %j is reported truly, and nothing after it commits', async (body, code, keys) => {
      await db.server.query(`drop procedure if exists p; create procedure p() begin ${body}; ${insert('inside')}; end`);
      const { shop, a } = shopOn();
      const work = async () => {
        await put(a, 'first');
        await a.query('call p()');
        await put(a, 'late').catch(ignore);
      };
      await expect(shop.transaction(work)).rejects.toMatchObject({ code });
      expect(await db.keys()).toEqual(keys);
    });

    test('without a log, a reader may join a writer, and a second writer aborts', async () => {
      const { shop, a, b } = shopOn();
      await shop.transaction(() => Promise.all([put(a, 'kept'), b.query('select * from t')]));
      const error = await failure(shop.transaction(() => Promise.all([put(a, 'lost'), put(b, 'lost')])));
      expect(error.code).toBe('TX_ABORTED');
      expect([await db.keys(), await otherKeys()]).toEqual([['kept'], []]);
    });

    test.each([
      ['after a write', (write, call) => write().then(call)],
      ['between a read and a write', (write, call, read) => read().then(write).then(call)],
    ])('without a log, a function that writes %s is a second writer', async (_, work) => {
      await db.server.query(`drop function if exists other.next_key;
        create function other.next_key(k text) returns int deterministic
        begin if k <> '' then insert into other.t values (k, 0); end if; return 1; end`);
      const { shop, a, b } = shopOn();
      const attempt = (key, other) => {
        const call = () => b.query('select next_key(?)', [other]);
        return shop.transaction(() =>
          work(
            () => put(a, key),
            call,
            () => b.query('select * from t'),
          ),
        );
      };
      await attempt('kept', '');
      expect((await failure(attempt('lost', 'lost'))).message).toContain('Give the coordinator a log');
      expect([await db.keys(), await otherKeys()]).toEqual([['kept'], []]);
    });

    test('a lone reader is not asked whether it wrote', async () => {
      const { shop, a } = shopOn({}, { max: 1 });
      const asked = async () => (await a.query(`show session status like 'Com_show_status'`))[0][0].Value;
      const before = Number(await asked());
      await shop.transaction(() => a.query('select * from t'));
      expect(Number(await asked())).toBe(before + 1);
    });

    test.each([[['start transaction read only']], [['SET TRANSACTION READ ONLY', 'begin']]])(
      "a holder's own transaction takes no write after %s",
      async (opening) => {
        const { shop, a } = shopOn();
        await shop.transaction(async () => {
          const client = await a.getConnection();
          for (const statement of opening) await client.query(statement);
          await client.query('select * from t');
          expect((await failure(put(client, 'refused'))).message).toContain('read-only');
          await client.commit();
          await client.beginTransaction();
          await put(client, 'kept');
          await client.commit();
          client.release();
        });
        expect(await db.keys()).toEqual(['kept']);
      },
    );

    test("a holder's own savepoint aborts the whole rather than undo a statement on a client of run", async () => {
      const { shop, pool } = shopOn();
      const orm = drizzle(pool);
      const work = (clients) =>
        orm.transaction((tx) => failure(tx.transaction(() => put(clients.a, 'beside').then(boom))));
      expect((await failure(shop.run(['a'], work))).message).toContain('would have undone those too');
    });

    test('a deadlock is retried, even if the work hides it', async () => {
      await db.server.query(`insert into t values ('x', 0), ('y', 0)`);
      const { shop, a } = shopOn();
      const touch = (key) => a.query('update t set n = n + 1 where k = ?', [key]);
      let started = 0;
      const transfer = (from, to) => async () => {
        await touch(from);
        started++;
        while (started < 2) await sleep(1);
        await touch(to).catch(boom);
      };
      await Promise.all([transfer('x', 'y'), transfer('y', 'x')].map((work) => shop.transaction(work, { retries: 3 })));
      expect(started).toBe(3);
      expect(await db.server.query('select n from t')).toEqual([{ n: 2 }, { n: 2 }]);
    });

    test('lockTimeoutMs is rounded up to seconds, and lasts no longer than its transaction', async () => {
      const setUp = 'set innodb_lock_wait_timeout = 77, lock_wait_timeout = 88';
      const { shop, a } = shopOn({ log: mysqlLog(db.connect()) }, { setUp, max: 1 });
      const waits = async () =>
        (await a.query({ sql: 'select @@innodb_lock_wait_timeout, @@lock_wait_timeout', rowsAsArray: true }))[0][0];
      expect(await shop.transaction(waits, { lockTimeoutMs: 1001, isolation: 'serializable' })).toEqual([2, 2]);
      expect(await waits()).toEqual([77, 88]);
      await failure(shop.transaction(() => waits().then(boom), { lockTimeoutMs: 1 }));
      expect(await waits()).toEqual([77, 88]);
    });

    test('with decideIn, that participant is never prepared, and its commit records the decision', async () => {
      const { shop, a, b, connections } = deciding(undefined, { max: 1 });
      const id = await shop.transaction(async (tx) => {
        await Promise.all([put(a, 'a'), put(b, 'b')]);
        return tx.id;
      });
      expect([await db.keys(), await otherKeys()]).toEqual([['a'], ['b']]);
      expect(await shop.outcome(id)).toBe('committed');
      const [[prepares]] = await connections.use((one) => one.query(`show session status like 'Com_xa_prepare'`));
      expect(prepares.Value).toBe('0');
    });

    test('ready() rejects a decideIn until its user may read and write the log, in whichever database', async () => {
      const outsider = `outsider@'127.0.0.1'`;
      await db.server.query(`create user ${outsider}; grant all on test.* to ${outsider}`);
      const uri = Object.assign(new URL(db.server.url), { username: 'outsider', password: '' }).href;
      const log = mysqlLog(db.connect({ uri: db.server.urlOf('other') }));
      const { shop, a, b } = deciding(log, { uri, setUp: 'set autocommit = 0, sql_select_limit = 0' });
      for (const privilege of ['select', 'insert']) {
        await expect(shop.ready()).rejects.toMatchObject(MISNAMED);
        await db.server.query(`grant ${privilege} on other.leasehold_log to ${outsider}`);
      }
      await shop.ready();
      await shop.transaction(() => Promise.all([put(a, 'a'), put(b, 'b')]));
      expect([await db.keys(), await otherKeys()]).toEqual([['a'], ['b']]);
    });

    test('a fence that moves during the work does not keep its decision out', async () => {
      const setUp = '/*M!101108 set innodb_snapshot_isolation = on */';
      const { shop, a, b } = deciding(undefined, { setUp });
      await shop.ready();
      await shop.transaction(async () => {
        await Promise.all([a.query('select * from t'), put(a, 'a'), put(b, 'b')]);
        await db.server.query(`update leasehold_log set deadline = deadline + 1 where id = 'header'`);
      });
      expect([await db.keys(), await otherKeys()]).toEqual([['a'], ['b']]);
    });

    test.each([
      ['an abort', (id) => `insert into leasehold_log values ('${id}', 1, 'unfinished', 'abort', '{}')`],
      ['the fence', () => `update leasehold_log set deadline = 9e15 where id = 'header'`],
    ])('a decision that loses to %s rolls everything back', async (_, statement) => {
      const { shop, a, b } = deciding();
      await shop.ready();
      const work = async ({ id }) => {
        await Promise.all([put(a, 'a'), put(b, 'b')]);
        await db.server.query(statement(id));
      };
      const error = await failure(shop.transaction(work));
      expect(error).toMatchObject({ code: 'TX_ABORTED', message: expect.stringMatching(/recovery decided first/i) });
      expect([await db.keys(), await otherKeys(), await db.prepared()]).toEqual([[], [], []]);
    });

    test("a copy of the log in the participant's database gets no decision", async () => {
      const { shop, a, b } = deciding(mysqlLog(db.connect({ uri: db.server.urlOf('other') })));
      await shop.ready();
      await db.server.query(
        'create table leasehold_log like other.leasehold_log; insert into leasehold_log select * from other.leasehold_log',
      );
      await shop.transaction(() => Promise.all([put(a, 'a'), put(b, 'b')]));
      const decisions = (database) =>
        db.server.query(`select 1 from leasehold_log where decision = 'commit'`, [], database);
      expect(await decisions('test')).toHaveLength(0);
      expect(await decisions('other')).toHaveLength(1);
    });

    test.each([false, true])('with multipleStatements %s, a prepare takes as few trips as it can', async (several) => {
      const connections = db.connect({ multipleStatements: several });
      await using handle = await connections.acquire();
      const [[{ version }]] = await handle.value.query('select version() as version');
      const branch = await mysqlParticipant(connections).begin(handle.value, 'trips.a');
      await put(branch.client, 'a');
      const query = vi.spyOn(handle.value, 'query');
      await branch.prepare();
      expect(query).toHaveBeenCalledTimes(several || /MariaDB/.test(version) ? 1 : 3);
      expect(await db.prepared()).toHaveLength(1);
      await branch.rollback();
    });
  });
}

/** For a server with `innodb_rollback_on_timeout`. `startAnother` starts a second one. */
export function slowJoiningCases(db, startAnother) {
  function shopOn(connections = db.connect(), options = {}) {
    const participants = { a: mysqlParticipant(connections), b: mysqlParticipant(db.connect()) };
    const shop = db.own(coordinator({ name: 'slow', participants, logger: recordingLogger(), ...options }));
    return { shop, a: mysqlPool(shop.resource('a')).promise(), b: mysqlPool(shop.resource('b')).promise() };
  }

  describe('joining, slowly', () => {
    test.each([
      ['row', `begin; ${insert('x')}`, 'rollback'],
      ['table', 'lock tables t write', 'unlock tables'],
    ])('a wait for a %s lock ends after lockTimeoutMs, and is retried', async (_, lock, unlock) => {
      await using rival = await db.connect().acquire();
      await rival.value.query(lock);
      const { shop, a } = shopOn();
      let tries = 0;
      const work = async () => {
        if (++tries === 2) await rival.value.query(unlock);
        await put(a, 'x');
      };
      await shop.transaction(work, { lockTimeoutMs: 1, retries: 1, timeoutMs: 10_000 });
      expect(tries).toBe(2);
      expect(await db.keys()).toEqual(['x']);
    });

    test.each([
      ['nothing', () => {}],
      ['a write', (a) => put(a, 'late').catch(ignore)],
    ])('a caught lock timeout that undid the transaction aborts it, with %s after it', async (_, then) => {
      await using rival = await db.connect().acquire();
      await rival.value.query(`begin; ${insert('x')}`);
      const { shop, a } = shopOn();
      const work = async () => {
        await put(a, 'first');
        await put(a, 'x').catch(ignore);
        await then(a);
      };
      await expect(shop.transaction(work, { lockTimeoutMs: 1 })).rejects.toMatchObject({ code: 'TX_ABORTED' });
      expect(await db.keys()).toEqual([]);
    });

    test('a lone writer, and the participant that decides, need no XA privilege', async () => {
      await db.server.query(`create user plain@'127.0.0.1'; grant all on test.* to plain@'127.0.0.1'`);
      const uri = Object.assign(new URL(db.server.url), { username: 'plain', password: '' }).href;
      const deciding = { log: mysqlLog(db.connect({ uri })), decideIn: 'a' };
      for (const [key, options] of Object.entries({ alone: {}, deciding })) {
        const { shop, a } = shopOn(db.connect({ uri }), options);
        await shop.ready({ timeoutMs: 5000 });
        await shop.transaction(() => put(a, key));
        expect(await shop.recover()).toMatchObject({ unfinished: [] });
      }
      expect(await db.keys()).toEqual(['alone', 'deciding']);
    });

    test('a lone writer has its row after a crash', async () => {
      const { shop, a } = shopOn();
      await shop.transaction(() => put(a, 'a'));
      await db.server.restart();
      expect([await db.keys(), await db.prepared()]).toEqual([['a'], []]);
    });

    test.each([
      ['commit and no chain', 'committed', ['a', 'b']],
      ['insert into `test`.`leasehold_log`', 'aborted', []],
    ])('a connection that is lost after "%s" splits nothing', async (text, outcome, keys) => {
      const proxy = db.own(await startProxy(db.server));
      const { shop, a, b } = shopOn(db.connect({ uri: proxy.url }), { log: mysqlLog(db.connect()), decideIn: 'a' });
      let id;
      const work = async (tx) => {
        id = tx.id;
        await Promise.all([put(a, 'a'), put(b, 'b')]);
        void proxy.dropReply(text);
      };
      expect(
        await shop.transaction(work).then(
          () => 'committed',
          () => 'aborted',
        ),
      ).toBe(outcome);
      expect((await shop.outcome(id)) === 'committed').toBe(outcome === 'committed');
      expect(await db.keys()).toEqual(keys);
    });

    test('a copy of the log under the same name on another server cannot decide', async () => {
      const another = await startAnother();
      onTestFinished(() => another.stop());
      const log = mysqlLog(db.connect());
      const { shop, a, b } = shopOn(db.connect({ uri: another.url }), { log, decideIn: 'a' });
      await expect(shop.ready()).rejects.toMatchObject(MISNAMED);
      const rows = (await db.server.query('select * from leasehold_log')).map(Object.values);
      await another.query(`create table t (k char, n int); ${mysqlLogSql()}; insert into leasehold_log values ?`, [
        rows,
      ]);
      const error = await failure(shop.transaction(() => Promise.all([put(a, 'a'), put(b, 'b')])));
      expect(error).toMatchObject({ code: 'TX_ABORTED', message: expect.stringContaining('decideIn') });
      expect([await another.query('select * from t'), await db.keys()]).toEqual([[], []]);
    });
  });
}
