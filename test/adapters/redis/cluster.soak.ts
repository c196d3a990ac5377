import { setTimeout as sleep } from 'node:timers/promises';
import { Cluster } from 'ioredis';
import { lazy, leases, resource } from 'leasehold';
import { redisCluster, redisStore } from 'leasehold/redis';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { recordingLogger } from '../../support/fakes.js';
import { startCluster } from '../../support/redis-deployments.js';
import { describeRedis } from '../../support/suites.js';
import { deploymentContract } from '../deployment-contract.js';
import { owned } from '../store-contract.js';

describeRedis('redisStore on a cluster of three masters with replicas', () => {
  let cluster;
  beforeAll(async () => {
    cluster = await startCluster();
  });
  afterAll(() => cluster.stop());

  const logger = recordingLogger();
  const seedOf = ({ port }) => [{ host: '127.0.0.1', port }];
  const byHand = (seeds) =>
    resource({ open: () => new Cluster(seeds).on('error', () => {}), close: (client) => client.disconnect() });

  deploymentContract({
    connect: (options) => redisStore(owned(lazy(redisCluster(seedOf(cluster.nodes[0])), { logger })), options),
    async failOver(key) {
      await sleep(500);
      onTestFinished(await cluster.crash(await cluster.masterOf(key)), 120_000);
    },
  });

  test.each([
    ['redisCluster', 'dies', redisCluster],
    ['redisCluster', 'freezes', redisCluster],
    ["a user's own client", 'freezes', byHand],
  ])('%s recovers when its only seed %s, and keeps the leases on other shards', async (name, fault, recipe) => {
    const prefix = `${name} ${fault}:`;
    const seed = await cluster.masterOf(`${prefix}lease:{doomed}`);
    const all = owned(leases({ store: redisStore(owned(lazy(recipe(seedOf(seed)), { logger })), { prefix }), logger }));
    const { token } = (await all.of('doomed', { ttlMs: 1500 }).acquire()).value;
    const elsewhere = [];
    for (const key of 'abcdefgh') {
      if ((await cluster.masterOf(`${prefix}lease:{${key}}`)) === seed) continue;
      elsewhere.push(await all.of(key, { ttlMs: 3000 }).acquire());
    }
    onTestFinished(await cluster.crash(seed, { freeze: fault === 'freezes' }), 120_000);
    expect(await all.of('doomed', { ttlMs: 1500 }).use((grant) => grant.token)).toBeGreaterThan(token);
    await sleep(3000);
    expect(elsewhere.length).toBeGreaterThan(1);
    expect(elsewhere.filter(({ signal }) => signal.aborted)).toEqual([]);
  });

  test('a new client finds the cluster through the nodes that an earlier one discovered', async () => {
    const seed = await cluster.masterOf('key');
    const recipe = redisCluster(seedOf(seed));
    await recipe.use((client) => client.set('key', 'kept'));
    await sleep(500);
    onTestFinished(await cluster.crash(seed), 120_000);
    expect(await recipe.use((client) => client.get('key'))).toBe('kept');
  });
});
