import { type Coordinator, coordinator, type Participant, type Pool, pool } from 'leasehold';
import { mysql, mysqlParticipant, mysqlPool } from 'leasehold/mysql';
import type { Connection, ConnectionOptions } from 'mysql2/promise';
import { DataSource } from 'typeorm';

export let db: Pool<Connection>;
export let shop: Coordinator<{ db: Participant<Connection> }>;

function createPool(options: ConnectionOptions) {
  db = pool(mysql(options), { max: 10 });
  shop = coordinator({ name: 'shop', participants: { db: mysqlParticipant(db) } });
  return mysqlPool(shop.resource('db'));
}

export const billing = new DataSource({ type: 'mysql', url: process.env.MYSQL_URL, driver: { createPool } });
await billing.initialize();
