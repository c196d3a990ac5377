import { sql } from 'drizzle-orm';
import * as mysqlCore from 'drizzle-orm/mysql-core';
import { drizzle as drizzleMysql } from 'drizzle-orm/mysql2';
import { drizzle as drizzlePostgres } from 'drizzle-orm/node-postgres';
import knex from 'knex';
import { Kysely, sql as kyselySql, MysqlDialect, PostgresDialect } from 'kysely';
import { mysqlPool } from 'leasehold/mysql';
import { pgPool } from 'leasehold/postgres';
import Cursor from 'pg-cursor';
import { describe } from 'vitest';
import { describeMariadb } from '../support/suites.js';
import { joiningContract, onMariadb, onPostgres } from './orm-joining-contract.js';

function onKysely(db, depth = 0) {
  const own = (work, isolation) =>
    (isolation ? db.transaction().setIsolationLevel(isolation) : db.transaction()).execute((tx) =>
      work(onKysely(tx, 1)),
    );
  // Kysely has no transaction() inside another, so its users set savepoints themselves.
  async function nested(work) {
    await kyselySql.raw(`savepoint level_${depth}`).execute(db);
    try {
      await work(onKysely(db, depth + 1));
    } catch (error) {
      await kyselySql.raw(`rollback to savepoint level_${depth}`).execute(db);
      throw error;
    }
  }
  return {
    run: async (text) => (await kyselySql.raw(text).execute(db)).rows,
    transaction: depth === 0 ? own : nested,
    stream: () => db.selectFrom('items').selectAll().stream(1),
  };
}

function onDrizzle(db, rowsOf) {
  return {
    run: async (text) => rowsOf(await db.execute(sql.raw(text))),
    transaction: (work, isolationLevel) =>
      db.transaction((tx) => work(onDrizzle(tx, rowsOf)), isolationLevel && { isolationLevel }),
    stream: () =>
      db
        .select()
        .from(mysqlCore.mysqlTable('items', { id: mysqlCore.int() }))
        .iterator(),
  };
}

function onKnex(db, rowsOf) {
  return {
    run: async (text) => rowsOf(await db.raw(text)),
    transaction: (work, isolationLevel) => db.transaction((tx) => work(onKnex(tx, rowsOf)), { isolationLevel }),
    stream: () => db('items').stream(),
  };
}

/** Knex prints each acquire that is refused. */
const log = { warn() {} };

describe('on PostgreSQL', () => {
  const database = onPostgres();
  const rowsOf = (result) => result.rows;
  joiningContract('Kysely', database, (db) =>
    onKysely(new Kysely({ dialect: new PostgresDialect({ pool: pgPool(db), cursor: Cursor }) })),
  );
  joiningContract('Drizzle', database, (db) => onDrizzle(drizzlePostgres(pgPool(db)), rowsOf), { streams: false });
  joiningContract('Knex', database, (db) => onKnex(knex({ client: 'pg', connectionPool: pgPool(db), log }), rowsOf));
});

describeMariadb('on MariaDB', () => {
  const database = onMariadb();
  const rowsOf = ([rows]) => rows;
  joiningContract('Kysely', database, (db) =>
    onKysely(new Kysely({ dialect: new MysqlDialect({ pool: mysqlPool(db) }) })),
  );
  // Drizzle's iterator does not close its stream when the loop is left.
  joiningContract('Drizzle', database, (db) => onDrizzle(drizzleMysql(mysqlPool(db)), rowsOf), {});
  joiningContract('Knex', database, (db) =>
    onKnex(knex({ client: 'mysql2', connectionPool: mysqlPool(db), log }), rowsOf),
  );
});
