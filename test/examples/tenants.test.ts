import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { startPostgres } from '../../examples/support/postgres-server.js';
import { asTenant, tenantPools } from '../../examples/tenants/tenants.js';
import { recordingLogger } from '../support/fakes.js';

vi.setConfig({ testTimeout: 120_000, hookTimeout: 120_000 });
const names = ['a', 'b', 'c', 'd'];

let server;
beforeAll(async () => {
  server = await startPostgres({ databases: names });
});
afterAll(() => server.stop());

function open(maxTenants) {
  const urlOf = async (tenant) => server.urlOf(tenant);
  const tenants = tenantPools({ urlOf, maxTenants, connectionsPerTenant: 2, logger: recordingLogger() });
  onTestFinished(() => tenants.close());
  return tenants;
}
const CONNECTIONS = 'select count(*)::int as n from pg_stat_activity where datname = any($1)';
const whoAmI = async (client) => (await client.query('select current_database() as name')).rows[0].name;

test('each request reaches its own database, within the bound on connections, and none is left at the end', async () => {
  const tenants = open(2);
  const asked = Array.from({ length: 40 }, (_, i) => names[i % 4]);
  const counts: number[] = [];
  const work = async (client) => {
    counts.push((await client.query(CONNECTIONS, [names])).rows[0].n);
    return whoAmI(client);
  };

  expect(await Promise.all(asked.map((tenant) => asTenant(tenants, tenant, work)))).toEqual(asked);
  expect(Math.max(...counts)).toBeLessThanOrEqual(4);

  await tenants.close();
  await vi.waitFor(async () => expect(await server.query(CONNECTIONS, [names])).toEqual([{ n: 0 }]), 30_000);
});

test("a tenant's transaction survives the traffic of all the others", async () => {
  const tenants = open(2);
  await asTenant(tenants, 'a', async (client) => {
    await client.query('begin; create table notes as select 1 as id');
    for (const tenant of 'bcdbcd') await asTenant(tenants, tenant, whoAmI);
    await client.query('commit');
  });
  expect(await server.query('select id from notes', [], 'a')).toEqual([{ id: 1 }]);
});

test('an unknown tenant fails at once, and does not keep the room', async () => {
  const tenants = open(1);
  await expect(asTenant(tenants, 'nobody', whoAmI)).rejects.toThrow(/database "nobody" does not exist/);
  expect(await asTenant(tenants, 'a', whoAmI)).toBe('a');
});

test('200 tenants are all served under a budget of 20, which the server enforces too', async () => {
  await server.query('create role tenant login connection limit 20');
  // One round of hashing: hundreds of logins at the usual cost would take many seconds.
  await server.query(`set scram_iterations = 1; alter role tenant password 'secret'`);
  const urlOf = (tenant) => {
    const url = Object.assign(new URL(server.urlOf('a')), { username: 'tenant', password: 'secret' });
    url.searchParams.set('application_name', tenant);
    return url.href;
  };
  const logger = recordingLogger();
  const tenants = tenantPools({ urlOf, maxTenants: 200, connectionsPerTenant: 2, maxConnections: 20, logger });
  onTestFinished(() => tenants.close());
  const sql = `select current_setting('application_name') as name, count(*)::int as open
    from pg_stat_activity where usename = 'tenant'`;
  const asked = Array.from({ length: 400 }, (_, i) => `tenant-${i % 200}`);

  const results = await Promise.all(asked.map((tenant) => asTenant(tenants, tenant, (client) => client.query(sql))));
  expect(results.map(({ rows }) => rows[0].name)).toEqual(asked);
  expect(Math.max(...results.map(({ rows }) => rows[0].open))).toBeLessThanOrEqual(20);
  expect(tenants.stats().size).toBe(200);
  expect(logger.warnings.filter((line) => /too many connections/.test(line.msg))).toEqual([]);
});

test('the program runs to its end', async () => {
  const cwd = fileURLToPath(new URL('../..', import.meta.url));
  const run = promisify(execFile)(process.execPath, ['--import', 'tsx', 'examples/tenants/main.ts'], { cwd });
  expect(await run).toEqual({ stderr: '', stdout: expect.stringMatching(/70 requests.*at most [1-6] connections/s) });
});
