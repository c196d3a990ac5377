// Eight tenants on a throwaway PostgreSQL, with six connections between them:  node --import tsx examples/tenants/main.ts
import { startPostgres } from '../support/postgres-server.js';
import { asTenant, tenantPools } from './tenants.js';

const names = ['acme', 'bolt', 'cask', 'dune', 'echo', 'fern', 'glen', 'husk'];
const server = await startPostgres({ databases: names });
const tenants = tenantPools({ urlOf: server.urlOf, maxTenants: 100, connectionsPerTenant: 3, maxConnections: 6 });

let mostConnections = 0;
async function request(tenant: string): Promise<void> {
  const { rows } = await asTenant(tenants, tenant, (client) =>
    client.query('select count(*)::int as open from pg_stat_activity where datname = any($1)', [names]),
  );
  mostConnections = Math.max(mostConnections, rows[0].open);
}

try {
  // One tenant is busy all the time. The others come now and then, two at once.
  for (let round = 0; round < 14; round++) {
    const visitors = [0, 1].map((offset) => names[1 + ((2 * round + offset) % 7)] as string);
    await Promise.all(['acme', 'acme', 'acme', ...visitors].map(request));
  }
  const { totals } = tenants.stats();
  console.log(`${totals.hits + totals.misses} requests for ${names.length} tenants.`);
  console.log(`${totals.opened} pools were opened, each of up to 3 connections.`);
  console.log(`The server saw at most ${mostConnections} connections at once; the budget is 6.`);
} finally {
  await tenants.close();
  await server.stop();
}
