// Random programs of propagations, ORM transactions and failures, side by side on small pools of real servers.
// The model: a row exists exactly if its insert, and every transaction and savepoint around it, resolved.
import { sql } from 'drizzle-orm';
import { drizzle as drizzleMysql } from 'drizzle-orm/mysql2';
import { drizzle as drizzlePostgres } from 'drizzle-orm/node-postgres';
import fc from 'fast-check';
import knex from 'knex';
import { Kysely, sql as kyselySql, MysqlDialect, PostgresDialect } from 'kysely';
import { coordinator, pool } from 'leasehold';
import { mysql, mysqlLog, mysqlParticipant, mysqlPool } from 'leasehold/mysql';
import { pgPool, postgres, postgresLog, postgresParticipant } from 'leasehold/postgres';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { startPostgres } from '../../examples/support/postgres-server.js';
import { recordingLogger } from '../support/fakes.js';
import { startMariadb } from '../support/mariadb-server.js';
import { describeMariadb } from '../support/suites.js';

const PROGRAMS_EACH = 40;
const ignore = () => {};

/** Kysely, Drizzle and Knex, each as `run(sql)` and `transaction(work)`. */
function ormsOn(resource, isPostgres) {
  const facade = () => (isPostgres ? pgPool : mysqlPool)(resource);
  const kysely = new Kysely({ dialect: new (isPostgres ? PostgresDialect : MysqlDialect)({ pool: facade() }) });
  const onKysely = (db) => ({
    run: (text) => kyselySql.raw(text).execute(db),
    transaction: (work) => db.transaction().execute((tx) => work(onKysely(tx))),
  });
  const on = (db, send) => ({
    run: async (text) => await send(db, text),
    transaction: (work) => db.transaction((tx) => work(on(tx, send))),
  });
  const client = isPostgres ? 'pg' : 'mysql2';
  return [
    onKysely(kysely),
    on((isPostgres ? drizzlePostgres : drizzleMysql)(facade()), (db, text) => db.execute(sql.raw(text))),
    on(knex({ client, connectionPool: facade(), log: { warn: ignore } }), (db, text) => db.raw(text)),
  ];
}

const { step: anyStep } = fc.letrec((tie) => {
  const kind = (name, fields = {}) => fc.record({ kind: fc.constant(name), ...fields });
  const where = { on: fc.constantFrom('p', 'm'), orm: fc.nat(2) };
  const steps = fc.array(tie('step'), { minLength: 1, maxLength: 3 });
  const propagation = fc.constantFrom('required', 'mandatory', 'nested', 'requires-new', 'not-supported');
  const leaf = fc.oneof(
    { arbitrary: kind('insert', where), weight: 6 },
    { arbitrary: kind('own', { ...where, fails: fc.boolean() }), weight: 3 },
    kind('afterCommit'),
    kind('throw'),
  );
  const inner = kind('transaction', { propagation, swallowed: fc.boolean(), steps });
  return { step: fc.oneof({ maxDepth: 3 }, leaf, inner, inner, kind('together', { steps })) };
});

/** Runs programs, and keeps what the model needs. `around` are the transactions and savepoints that a step is in. */
class Interpreter {
  inserts = [];
  callbacks = [];
  errors = [];

  constructor(shop, prefix) {
    this.shop = shop;
    this.prefix = prefix;
    this.orms = { p: ormsOn(shop.resource('p'), true), m: ormsOn(shop.resource('m'), false) };
  }

  async insert(orm, around) {
    const insert = { key: `${this.prefix}.${this.inserts.length}`, around, resolved: false };
    this.inserts.push(insert);
    await orm.run(`insert into t values ('${insert.key}')`);
    insert.resolved = true;
  }

  async run(step, around) {
    const orm = this.orms[step.on]?.[step.orm];
    switch (step.kind) {
      case 'insert':
        return this.insert(orm, around);
      case 'own':
        return this.own(orm, step.fails, around);
      case 'transaction':
        return this.transaction(step, around);
      case 'afterCommit': {
        if (around.length === 0) return;
        const callback = { around, calls: 0 };
        this.shop.current.afterCommit(() => callback.calls++);
        return void this.callbacks.push(callback);
      }
      case 'together': {
        const results = await Promise.allSettled(step.steps.map((one) => this.run(one, around)));
        for (const result of results) if (result.status === 'rejected') throw result.reason;
        return;
      }
      default:
        throw new Error('planned');
    }
  }

  async own(orm, fails, around) {
    const own = { resolved: false };
    const work = async (tx) => {
      await this.insert(tx, [...around, own]);
      await (fails ? tx.run('insert into no_such_table values (1)') : this.insert(tx, [...around, own]));
    };
    await orm.transaction(work).then(() => (own.resolved = true), ignore);
  }

  async transaction({ propagation, swallowed, steps }, around) {
    const own = { resolved: false };
    const joined = around.length === 0 ? [own] : around;
    const inside = { nested: [...around, own], 'requires-new': [own], 'not-supported': [] }[propagation] ?? joined;
    const work = async () => {
      for (const step of steps) await this.run(step, inside);
    };
    try {
      await this.shop.transaction(work, { propagation });
      own.resolved = true;
    } catch (error) {
      this.errors.push(error);
      if (!swallowed) throw error;
    }
  }
}

describeMariadb('random programs', () => {
  let servers;
  beforeAll(async () => {
    servers = await Promise.all([startPostgres(), startMariadb()]);
    for (const server of servers) await server.query('create table t (k varchar(64) primary key)');
  });
  afterAll(() => Promise.all(servers.map((server) => server.stop())));

  const cases = [undefined, 'p', 'm'].flatMap((decideIn) => [1, 2].map((max) => ({ decideIn, max })));
  test.each(cases)('keep to the model with decideIn $decideIn, on pools of $max', async ({ decideIn, max }) => {
    for (const server of servers) await server.query('delete from t');
    const logger = recordingLogger();
    const p = pool(postgres(servers[0].url), { max, logger });
    const m = pool(mysql(servers[1].url), { max, logger });
    // Under repeatable read, InnoDB can keep a gap lock for an undone insert, and requires-new would wait for it.
    const participants = { p: postgresParticipant(p), m: mysqlParticipant(m, { isolation: 'read committed' }) };
    const shops = ['one', 'two'].map((name) => {
      const log = decideIn === 'm' ? mysqlLog(m) : postgresLog(p);
      return coordinator({ name, participants, log, decideIn, logger });
    });
    const interpreters = [shops[0], ...shops].map((shop, index) => new Interpreter(shop, index));
    await Promise.all(
      interpreters.map(async (interpreter, index) => {
        const seed = cases.findIndex((one) => one.decideIn === decideIn && one.max === max) * 10 + index;
        for (const steps of fc.sample(fc.tuple(anyStep, anyStep), { seed, numRuns: PROGRAMS_EACH }))
          await interpreter.transaction({ propagation: 'required', swallowed: true, steps }, []);
      }),
    );
    for (const shop of shops) await shop.close();
    await expect.poll(() => p.stats().held + m.stats().held, { timeout: 10_000 }).toBe(0);
    await Promise.all([p.close(), m.close()]);

    const all = (name) => interpreters.flatMap((one) => one[name]);
    const kept = ({ around }) => around.every((one) => one.resolved);
    const rows = (await Promise.all(servers.map((server) => server.query('select k from t')))).flat();
    const expected = all('inserts').filter((one) => one.resolved && kept(one));
    expect(rows.length).toBeGreaterThan(PROGRAMS_EACH);
    expect(rows.map(({ k }) => k).sort()).toEqual(expected.map(({ key }) => key).sort());
    expect(all('callbacks').filter((one) => one.calls !== Number(kept(one)))).toEqual([]);
    expect(all('errors').filter((error) => [error.code, error.cause?.code].includes('TIMEOUT'))).toEqual([]);
  });
});
