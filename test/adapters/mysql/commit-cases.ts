// The participant's tests that hold on every server with a binary log.
import { createHash } from 'node:crypto';
import { memoryLog, resource } from 'leasehold';
import { mysqlLog, mysqlParticipant } from 'leasehold/mysql';
import { checkParticipant, checkTransactionLog } from 'leasehold/testing';
import { createConnection } from 'mysql2/promise';
import { expect, test, vi } from 'vitest';
import { BOTH, put, putBoth } from './commit-support.js';

const ignore = () => {};
const sha256 = (text, encoding?) => createHash('sha256').update(text, encoding).digest('hex');
const lockOf = (id) => `lh1.${sha256(id).slice(0, 40)}`;
/** The id of participant a's branch, as XA statements take it. */
export const xidOfA = (id) => `'${id}', '${sha256('a', 'utf16le').slice(0, 12)}'`;

/** A participant on a bare connection, which no pool cleans up. */
async function bare(db, setUp, options = {}) {
  const connection = await createConnection(db.server.url);
  db.own({ close: () => connection.destroy() });
  await connection.query(setUp);
  const read = async (sql) => (await connection.query({ sql, rowsAsArray: true }))[0][0][0];
  return { connection, read, participant: mysqlParticipant(resource({ open: () => connection }), options) };
}

/** `server` is `MariaDB`, or a version of MySQL. */
export function onAnyServer(db, server) {
  test('a run on one participant that has resolved has its row after a crash, before any recovery', async () => {
    await db.start().run(['a'], ({ a }) => put(a, 'a'));
    await db.server.restart();
    expect(await db.keys()).toEqual(['a']);
    expect(await db.prepared()).toEqual([]);
  });

  test('a branch whose connection drops as it is committed is not lost', async () => {
    // These are dropped between the two halves of the server's hand-over.
    const setUp = Array.from({ length: 60 }, (_, n) => `create temporary table ballast${n} (n int)`).join(';');
    const real = mysqlParticipant(db.connect({ setUp, max: 3 }));
    const other = db.connect({ max: 3 });
    const finish = async (connection, id, decision) => {
      await using elsewhere = await other.acquire();
      connection.connection.stream.destroy();
      let answer;
      do answer = await real.finish(elsewhere.value, id, decision);
      while (answer === 'busy');
      return answer;
    };
    const tm = db.start({ a: { ...real, finish }, b: mysqlParticipant(db.connect({ max: 3 })) });
    await Promise.all([...'012'].map((key) => tm.run(BOTH, ({ a }) => put(a, key))));
    expect(await db.keys()).toEqual([...'012']);
  });

  test('sessions of any kind run and recover transactions', async () => {
    const dialect = { MariaDB: 'ORACLE,EMPTY_STRING_IS_NULL', '5.7': 'ORACLE', '8.4': 'ANSI' }[server];
    const modes = `ANSI_QUOTES,NO_BACKSLASH_ESCAPES,${dialect}`;
    const odd = `set autocommit = 0, completion_type = 'CHAIN', sql_select_limit = 0, sql_mode = '${modes}',
      character_set_results = utf16, character_set_connection = utf16; select * from t limit 1`;
    const rows = { nestTables: true, namedPlaceholders: true, typeCast: () => 'cast' };
    const participant = (setUp) => mysqlParticipant(db.connect({ setUp, ...rows }));
    const log = memoryLog();
    const cutOff = { ...participant(odd), finish: () => Promise.reject(new Error('cut off')) };
    await db.start({ log, a: cutOff, b: participant(odd) }).run(BOTH, putBoth);
    expect(await db.keys()).toEqual(['b']);

    const readOnly = `set session transaction read only; ${odd}`;
    const tm = db.start({ log, a: participant(readOnly), b: participant(readOnly) });
    await expect.poll(async () => (await tm.recover()).unfinished, { timeout: 3000 }).toEqual([]);
    expect(await db.keys()).toEqual(['a', 'b']);
  });

  test.each([0, 1])('a branch leaves no lock, transaction or setting behind, with autocommit = %i', async (on) => {
    const { connection, read, participant } = await bare(db, `set autocommit = ${on}, completion_type = 'CHAIN'`);
    for (const decision of ['commit', 'abort'] as const) {
      const branch = await participant.begin(connection, `${decision}.a`);
      await Promise.all([put(branch.client, `${decision} 1`), put(branch.client, `${decision} 2`)]);
      await branch.prepare();
      expect(await read(`select is_free_lock('${lockOf(`${decision}.a`)}')`)).toBe(0);
      await participant.finish(connection, `${decision}.a`, decision);
      expect(await participant.finish(connection, `${decision}.a`, decision)).toBe('missing');
      expect(await read(`select is_free_lock('${lockOf(`${decision}.a`)}')`)).toBe(1);
      expect(await read('select @@autocommit')).toBe(on);
      expect((await connection.query('do 0'))[0].serverStatus & 1).toBe(0);
    }
    expect(await db.keys()).toEqual(['commit 1', 'commit 2']);
  });

  test.each([0, 1])('a prepared branch rolls itself back, with autocommit = %i', async (on) => {
    const { connection, read, participant } = await bare(db, `set autocommit = ${on}`);
    const branch = await participant.begin(connection, 'undone.a');
    await Promise.all([put(branch.client, 1), put(branch.client, 2)]);
    await branch.prepare();
    await branch.rollback();
    expect(await db.prepared()).toEqual([]);
    expect(await read('select @@autocommit')).toBe(on);
    expect(await db.keys()).toEqual([]);
  });

  test('a branch that cannot start leaves no isolation level for the next transaction', async () => {
    const { connection, read, participant } = await bare(db, 'do 0', { isolation: 'read uncommitted' });
    const rival = await bare(db, 'begin');
    await put(rival.connection, 'uncommitted');
    await expect(participant.begin(connection, `${'x'.repeat(65)}.a`)).rejects.toThrow();
    expect(await read('select count(*) from t')).toBe(0);
  });

  test.each([
    'select 1; rollback',
    '/*! rollback */',
    '/*!50000 rollback*/',
    '/*!99999 /* */ x */ rollback',
    '/*M! rollback */',
    '/*!50700 rollback */',
    'select 1 --1; rollback',
    'select 1 -- ; rollback',
    'select 1 --\t; rollback',
    "select 1 # '\n; rollback",
    "select '\\'; rollback -- '",
    "select 'a''; rollback'",
    'select 1 as `\\`; rollback',
    'select 2 /*! * 3 */; select "; rollback"',
  ])('the guard finds a ROLLBACK in %j exactly if the server does', async (sql) => {
    for (const mode of ['', 'NO_BACKSLASH_ESCAPES']) {
      const connections = db.connect({ setUp: `set sql_mode = '${mode}'` });
      const rollsBack = await connections.use(async (connection) => {
        await connection.query("begin; insert into t values ('x', 0)");
        await connection.query(sql);
        return (await connection.query('select * from t'))[0].length === 0;
      });
      const run = db.start({ a: mysqlParticipant(connections) }).run(['a'], ({ a }) => a.query(sql).catch(ignore));
      expect(await run.then(ignore, (error) => error.code)).toBe(rollsBack ? 'TX_ABORTED' : undefined);
    }
  });

  test.each([
    ['commits', 'xa commit # one phase', 'TX_HEURISTIC', ['a']],
    ['commits and begins again', 'xa commit # one phase; xa start #', 'TX_HEURISTIC', ['a']],
    ['rolls back', 'xa rollback #', 'TX_ABORTED', []],
    ['rolls back and begins again', 'xa rollback #; xa start #', 'TX_ABORTED', []],
  ])('a procedure that %s its branch is reported truly, and nothing after it commits', async (_, body, code, keys) => {
    const run = db.start().run(BOTH, async (clients, { id }) => {
      const statements = `xa end #; ${body}; insert into t values ('inside', 0)`.replaceAll('#', xidOfA(id));
      await db.server.query(`drop procedure if exists p; create procedure p() begin ${statements}; end`);
      await putBoth(clients);
      await Promise.allSettled([clients.a.query('call p()'), put(clients.a, 'queued')]);
      await put(clients.a, 'late').catch(ignore);
    });
    await expect(run).rejects.toMatchObject({ code });
    expect(await db.keys()).toEqual(keys);
  });

  test('a commit in text that the guard never saw is reported', async () => {
    const run = db.start().run(BOTH, async (clients, { id }) => {
      await putBoth(clients);
      const hidden = { toSqlString: () => `1; xa end ${xidOfA(id)}; xa commit ${xidOfA(id)} one phase` };
      await clients.a.query('do ?', [hidden]);
      await put(clients.a, 'late').catch(ignore);
    });
    await expect(run).rejects.toMatchObject({ code: 'TX_HEURISTIC' });
    expect(await db.keys()).toEqual(['a']);
  });

  test('work with a procedure, a caught failure and a savepoint commits', async () => {
    await db.server.query("create procedure fine() insert into t values ('called', 0)");
    await db.start().run(['a'], async ({ a }) => {
      await a.query('call fine()');
      await put(a, 'called').catch(ignore);
      await a.query("savepoint s; insert into t values ('undone', 0); rollback to s");
    });
    expect(await db.keys()).toEqual(['called']);
  });

  test('nothing that is sent behind a deadlock commits', async () => {
    await db.server.query(`insert into t values ('x', 0), ('y', 0)`);
    const touch = (client, key) => client.query(`update t set n = n + 1 where k = '${key}'`);
    const { connection: rival } = await bare(db, 'begin');
    // The server rolls back the lighter of the two.
    for (let n = 0; n < 10; n++) await put(rival, `weight ${n}`);
    await touch(rival, 'x');
    const run = db.start().run(BOTH, async ({ a }) => {
      await touch(a, 'y');
      await Promise.allSettled([touch(a, 'x'), put(a, 'queued'), touch(rival, 'y')]);
      await put(a, 'late').catch(ignore);
    });
    await expect(run).rejects.toMatchObject({ code: 'TX_ABORTED' });
    expect(await db.keys()).toEqual(['x', 'y']);
  });

  test.each([
    ['a promise', (a, query) => a.query(query).catch(ignore)],
    ['a stream', (a, query) => new Promise((resolve) => a.connection.query(query).on('error', resolve))],
  ])("the driver's timeout on %s aborts the transaction", async (_, send) => {
    const run = db.start().run(['a'], async ({ a }) => {
      await send(a, { sql: "insert into t values ('first', sleep(0.3))", timeout: 20 });
      await put(a, 'again');
    });
    await expect(run).rejects.toThrow("driver's timeout");
    expect(await db.keys()).toEqual([]);
  });

  test('a backlog is listed once, also by one who finds that another has finished it', async () => {
    await db.strand(memoryLog(), 12);
    const finishers = [await bare(db, 'do 0'), await bare(db, 'do 0')];
    const sent = finishers.map(({ connection }) => vi.spyOn(connection, 'query'));
    const listings = await Promise.all(finishers.map((one) => one.participant.prepared(one.connection)));
    for (const [index, { participant, connection }] of finishers.entries()) {
      for (const { id } of listings[index]) await participant.finish(connection, id, 'commit');
      const statements = sent[index].mock.calls.map(([query]) => query.sql ?? query).join();
      expect(statements.match(/xa recover/g)).toHaveLength(1);
      expect(statements.split('is_free_lock').length).toBeLessThan(2 * 12);
    }
    expect(await db.keys()).toHaveLength(12);
  });

  test('a read-only server, lax flushing and an old MySQL each get a warning', async () => {
    const { connection, participant } = await bare(db, 'do 0');
    const old = server === '5.7' ? [expect.stringContaining('before 8.0.30')] : [];
    expect(await participant.warnings(connection)).toEqual(old);
    await connection.query('set global read_only = 1, global sync_binlog = 0');
    const warnings = await participant.warnings(connection);
    await connection.query('set global read_only = 0, global sync_binlog = 1');
    expect(warnings).toEqual([expect.stringContaining('read_only'), ...old, expect.stringContaining('sync_binlog')]);
  });
}

export function onMysql(db, version) {
  onAnyServer(db, version);

  test('the participant keeps the contract', () =>
    checkParticipant(mysqlParticipant(db.connect({ max: 3 })), {
      write: put,
      has: async (key) => (await db.keys()).includes(key),
    }));

  test('the log keeps the contract', () => checkTransactionLog(() => mysqlLog(db.connect({ max: 4 }))));
}
