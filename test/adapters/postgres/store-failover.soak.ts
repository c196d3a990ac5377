import { leases, pool } from 'leasehold';
import { postgres, postgresStore } from 'leasehold/postgres';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { startPostgres } from '../../../examples/support/postgres-server.js';
import { recordingLogger } from '../../support/fakes.js';
import { startReplicated } from '../../support/postgres-standby.js';
import { startProxy } from '../../support/proxy.js';
import { deploymentContract } from '../deployment-contract.js';
import { LONG, owned, until } from '../store-contract.js';

let server;
beforeAll(async () => {
  server = await startReplicated({ settings: { synchronous_commit: 'off' } });
});
afterAll(() => server.stop());

const logger = recordingLogger();
const connect = (options) => postgresStore(owned(pool(postgres(server.url), { logger })), options);
const join = (prefix, terms, options) =>
  owned(leases({ store: connect({ prefix }), logger, ...options })).of('key', terms);

async function failOver() {
  await server.failOver();
  onTestFinished(() => server.addStandby(), 120_000);
}

deploymentContract({ connect, failOver });

test('grants nothing that the synchronous standby lacks', async () => {
  const lease = join('sync_', LONG, { hookTimeoutMs: 500 });
  await lease.ready();
  await server.cutStandby();
  await expect(lease.acquire({ timeoutMs: 3000 })).rejects.toMatchObject({ code: 'TIMEOUT' });
  await server.restoreStandby();
});

test('after a failover to an asynchronous standby, a forgotten holder is told, and tokens grow', async () => {
  const [first, second] = [1, 2].map(() => join('async_', { ttlMs: 6000 }));
  await first.ready();
  await server.caughtUp();
  await server.query(`alter system set synchronous_standby_names = ''`);
  await server.query('select pg_reload_conf()');
  await server.cutStandby();
  const { signal, value } = await first.acquire();
  await failOver();
  expect((await second.tryAcquire()).value.token).toBeGreaterThan(value.token);
  await until(() => expect(signal.reason?.code).toBe('LEASE_LOST'));
});

test('after a restore from a backup, a forgotten holder is told, and tokens grow', async () => {
  const original = owned(await startPostgres());
  const address = owned(await startProxy(original));
  const store = postgresStore(owned(pool(postgres(address.url), { logger })), { logger });
  const lease = owned(leases({ store, logger })).of('key', { ttlMs: 6000 });
  await lease.use(() => {});
  const restored = owned(await startPostgres({ copyOf: original }));
  const { signal, value } = await lease.acquire();
  address.redirect(restored.port);
  await original.kill();
  expect((await lease.tryAcquire()).value.token).toBeGreaterThan(value.token);
  await until(() => expect(signal.reason?.code).toBe('LEASE_LOST'));
});
