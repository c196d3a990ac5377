// Uses each driver that can be bundled, on the servers that the environment names, and prints `ok`.
import assert from 'node:assert';
import { pool } from 'leasehold';
import { mysql, mysqlPool } from 'leasehold/mysql';
import { instrument } from 'leasehold/otel';
import { pgPool, postgres } from 'leasehold/postgres';
import { redis } from 'leasehold/redis';

async function main() {
  const { POSTGRES_URL, MYSQL_URL, REDIS_URL } = process.env;
  const pools = [pool(postgres(POSTGRES_URL)), pool(mysql(MYSQL_URL)), pool(redis(REDIS_URL))];
  instrument(pools[0]);
  assert.equal((await pgPool(pools[0]).query('select 1 as one')).rows[0].one, 1);
  assert.equal((await mysqlPool(pools[1]).promise().query('select 1 as one'))[0][0].one, 1);
  assert.equal(await pools[2].use((client) => client.ping()), 'PONG');
  await Promise.all(pools.map((each) => each.close()));
  console.log('ok');
}

main();
