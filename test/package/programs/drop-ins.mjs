// A program that has only changed its imports, which lets a bundler drop or inline the most. Prints `ok`.
import assert from 'node:assert';
import { createPool } from 'leasehold/mysql';
import { Pool } from 'leasehold/postgres';

async function main() {
  const postgres = new Pool({ connectionString: process.env.POSTGRES_URL });
  const mysql = createPool(process.env.MYSQL_URL).promise();
  assert.equal((await postgres.query('select 1 as one')).rows[0].one, 1);
  assert.equal((await mysql.query('select 1 as one'))[0][0].one, 1);
  await Promise.all([postgres.end(), mysql.end()]);
  console.log('ok');
}

main();
