// The libraries for which the guide only names the change that makes them join transactions.
import { defineEntity, IsolationLevel, MikroORM, p } from '@mikro-orm/postgresql';
import { PostgresDialect } from 'kysely';
import { pgPool } from 'leasehold/postgres';
import pgPromise from 'pg-promise';
import { QueryTypes, Sequelize } from 'sequelize';
import { joiningContract } from '../adapters/orm-joining-contract.js';
import { withPostgres } from './support.js';

const database = withPostgres();

const onMikroOrm = (em) => ({
  run: (text) => em.execute(text),
  transaction: (work, isolation) =>
    em.transactional((tx) => work(onMikroOrm(tx)), isolation && { isolationLevel: IsolationLevel.SERIALIZABLE }),
});

function openMikroOrm(resource) {
  const Item = defineEntity({ name: 'Item', tableName: 'items', properties: { id: p.integer().primary() } });
  const driverOptions = new PostgresDialect({ pool: pgPool(resource) });
  return onMikroOrm(new MikroORM({ clientUrl: database.server.url, entities: [Item], driverOptions }).em.fork());
}

function openPgPromise(resource) {
  const pgp = pgPromise();
  const { TransactionMode, isolationLevel } = pgp.txMode;
  const serializable = { mode: new TransactionMode({ tiLevel: isolationLevel.serializable }) };
  const on = (db) => ({
    run: (text) => db.any(text),
    transaction: (work, isolation) => db.tx(isolation ? serializable : {}, (tx) => work(on(tx))),
  });
  function Pool() {
    return pgPool(resource);
  }
  Object.assign(pgp, { pg: { ...pgp.pg, Pool } });
  return on(pgp(database.server.url));
}

function openSequelize(resource) {
  const sequelize = new Sequelize(database.server.url, { logging: false, databaseVersion: '18.0.0' });
  const handles = new WeakMap();
  sequelize.connectionManager.pool = {
    async acquire() {
      const handle = await resource.acquire();
      handles.set(handle.value, handle);
      return handle.value;
    },
    release: (connection) => handles.get(connection)?.release(),
    destroy: (connection) => handles.get(connection)?.discard(),
  };
  const on = (transaction) => ({
    run: (text) => sequelize.query(text, { transaction, type: QueryTypes.SELECT }),
    transaction: (work, isolation) =>
      sequelize.transaction({ transaction, isolationLevel: isolation?.toUpperCase() }, (inner) => work(on(inner))),
  });
  return on(undefined);
}

joiningContract('MikroORM', database, openMikroOrm, { streams: false });
joiningContract('pg-promise', database, openPgPromise, { streams: false });
joiningContract('Sequelize', database, openSequelize, { streams: false });
