import { pgPool } from 'leasehold/postgres';
import { DataSource } from 'typeorm';
import { shop } from './shop.js';

function Pool() {
  return pgPool(shop.resource('db'));
}

export const orders = new DataSource({ type: 'postgres', driver: { Pool } });
await orders.initialize();
