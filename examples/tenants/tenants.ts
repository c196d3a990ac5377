import { type Cache, cache, gated, type Logger, type Pool, pool, resource } from 'leasehold';
import { postgres } from 'leasehold/postgres';
import type { Client } from 'pg';

export interface TenantsOptions {
  /** Finds a tenant's database. It is asked again whenever the tenant's pool has to be opened. */
  urlOf(tenant: string): string | Promise<string>;
  /** How many tenants have a pool at a time. */
  maxTenants: number;
  connectionsPerTenant: number;
  /** The most that the server sees, of all tenants together. Default: the product of the two above. */
  maxConnections?: number;
  logger?: Logger;
}

/**
 * A database and a pool for each tenant, under one budget of connections. When the budget is spent, the connection
 * that has been idle longest makes way. The cached value is the pool itself: a request holds its tenant's pool, so
 * that it cannot be evicted, and borrows a connection from it.
 */
export function tenantPools(options: TenantsOptions): Cache<string, Pool<Client>> {
  const { urlOf, maxTenants, connectionsPerTenant, logger } = options;
  const { maxConnections = maxTenants * connectionsPerTenant } = options;
  const budget = pool(resource({ open: () => 'permit' }), { name: 'budget', max: maxConnections, logger });
  const poolOf = (tenant: string) =>
    resource({
      open: async () => {
        const connection = gated(postgres(await urlOf(tenant)), budget);
        return pool(connection, { name: tenant, max: connectionsPerTenant, logger });
      },
      close: (connections) => connections.close(),
    });
  return cache(poolOf, { name: 'tenants', max: maxTenants, idleTimeoutMs: 300_000, logger });
}

/** Runs `work` on a connection to the tenant's database. */
export function asTenant<R>(
  tenants: Cache<string, Pool<Client>>,
  tenant: string,
  work: (client: Client) => Promise<R>,
): Promise<R> {
  return tenants.use(tenant, (connections) => connections.use(work));
}
