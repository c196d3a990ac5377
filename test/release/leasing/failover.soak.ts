// The fencing trial on stores with replicas.
import { describe, expect, onTestFinished, test } from 'vitest';
import { startReplicated } from '../../support/postgres-standby.js';
import { startCluster, startSentinelSet } from '../../support/redis-deployments.js';
import { describeRedis } from '../../support/suites.js';
import { startTrial } from './support/trial.js';

async function standby() {
  const server = await startReplicated();
  const failOver = () => server.failOver().then(() => server.addStandby());
  return { store: { storeUrl: server.url }, failOver, stop: server.stop };
}

async function sentinel() {
  const set = await startSentinelSet();
  let failovers = 0;
  const failOver = () => (failovers++ % 2 === 0 ? set.crashMaster() : set.failOver());
  return { store: { sentinel: set.config }, failOver, stop: set.stop };
}

async function cluster() {
  const { nodes, crash, masterOf, stop } = await startCluster();
  async function failOver() {
    const restore = await crash(await masterOf('leasehold:lease:{counter}'));
    await restore();
  }
  return { store: { seeds: [nodes[0].url] }, failOver, stop };
}

for (const [name, kind, suite, start] of [
  ['PostgreSQL with a synchronous standby', 'postgres', describe, standby],
  ['a Sentinel set', 'redis', describeRedis, sentinel],
  ['a cluster', 'redis', describeRedis, cluster],
]) {
  suite(`processes on ${name}`, () => {
    test('make no stale write when paused or killed, or when the store fails over', async () => {
      const deployment = await start();
      onTestFinished(deployment.stop);
      const trial = await startTrial(kind, 3, deployment);
      await trial.share(100);
      for (const [n, fault] of ['pause', 'failover', 'kill', 'pause'].entries()) await trial.strikeHolder(n % 3, fault);
      await trial.failOver();
      await trial.progress();
      const totals = await trial.verify();
      console.log(name, totals);
      expect(totals.refused).toBeGreaterThanOrEqual(3);
    });
  });
}
