import { execFile } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { lazy, leases, pool } from 'leasehold';
import { redis, redisStore } from 'leasehold/redis';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { recordingLogger } from '../../support/fakes.js';
import { startProxy } from '../../support/proxy.js';
import { command, startSentinelSet } from '../../support/redis-deployments.js';
import { startRedis } from '../../support/redis-server.js';
import { describeRedis } from '../../support/suites.js';
import { deploymentContract } from '../deployment-contract.js';
import { owned, until } from '../store-contract.js';

describeRedis('redisStore through Sentinel', () => {
  let set;
  beforeAll(async () => {
    set = await startSentinelSet();
  });
  afterAll(() => set.stop());

  const logger = recordingLogger();
  const connect = (options, config = set.config) => redisStore(owned(pool(redis(config), { logger })), options);
  const leader = () => owned(leases({ store: connect({ logger }), logger })).of('leader', { ttlMs: 3000 });

  deploymentContract({
    connect,
    async failOver() {
      await sleep(500);
      await set.crashMaster();
    },
  });

  test('a planned failover leaves one leader, although the old master still takes writes', async () => {
    await set.healthy();
    const first = await leader().acquire();
    const old = await set.master();
    await set.failOver();
    await sleep(3000);
    expect(await command(old, 'INFO', 'replication')).toMatch(/role:master/);
    const second = await leader().tryAcquire();
    expect([first, second].filter((held) => held?.signal.aborted === false)).toHaveLength(1);
  });

  test('a leader whose grant the new master lacks is told within ttlMs, and tokens grow', async () => {
    await set.healthy();
    const prefix = 'forgotten:';
    const join = () => owned(leases({ store: connect({ prefix, logger }), logger })).of('leader', { ttlMs: 3000 });
    const first = await join().acquire();
    const { signal, value } = first;
    await set.failOver();
    await command(await set.master(), 'DEL', `${prefix}lease:{leader}`);
    expect((await join().acquire()).value.token).toBeGreaterThan(value.token);
    await sleep(3000);
    expect(signal.reason?.code).toBe('LEASE_LOST');
  });

  test('a connection that was told of the old master just before it began to listen is broken', async () => {
    await set.healthy();
    const master = await set.master();
    const stale = owned(await startProxy(master));
    let asked = 0;
    const natMap = (address) =>
      address.endsWith(`:${master.port}`) && asked++ === 0 ? { host: '127.0.0.1', port: stale.port } : null;
    const client = owned(lazy(redis({ ...set.config, natMap }), { logger }));
    await until(async () => expect(await client.use(({ stream }) => stream.remotePort)).toBe(master.port));
    expect(stale.accepted).toBe(1);
  });

  test('a silent Sentinel is passed over, and a closed connection leaves none to the others', async () => {
    const [sentinel] = set.config.sentinels;
    const [silent, watched] = await Promise.all([1, 2].map(() => startProxy(`redis://127.0.0.1:${sentinel.port}`)));
    owned(silent).silence();
    const sentinels = [silent, owned(watched)].map(({ port }) => ({ host: '127.0.0.1', port }));
    expect(await redis({ name: 'main', sentinels, updateSentinels: false }).use((client) => client.ping())).toBe(
      'PONG',
    );
    await until(() => expect(watched.open).toBe(0));
  });

  test('with allowExitOnIdle, a process that listens for failovers exits, also if a Sentinel is down', async () => {
    await set.healthy();
    const down = await startRedis();
    await down.stop();
    const sentinels = [...set.config.sentinels, { host: '127.0.0.1', port: down.port }];
    const program = `
      import { leases, pool } from './src/index.ts';
      import { redis, redisStore } from './src/adapters/redis/index.ts';
      const connections = pool(redis(${JSON.stringify({ ...set.config, sentinels })}), { allowExitOnIdle: true });
      const lease = leases({ store: redisStore(connections) }).of('exit', { ttlMs: 3000 });
      const work = () => new Promise((resolve) => setTimeout(resolve, 300, 'done'));
      console.log(...(await Promise.all([lease.use(work), lease.use(work)])));`;
    const args = ['--import', 'tsx', '--input-type=module', '--eval', program];
    const { stdout } = await promisify(execFile)(process.execPath, args, { timeout: 30_000 });
    expect(stdout).toBe('done done\n');
  });

  test('without the failover detector there is a warning, and two masters make two leaders', async () => {
    await set.healthy();
    const own = recordingLogger();
    const join = (options, config) =>
      owned(leases({ store: connect(options, config), logger })).of('split', { ttlMs: 3000 });
    const first = await join({ logger: own }, { ...set.config, failoverDetector: false }).acquire();
    expect(own.warnings).toMatchObject([{ msg: expect.stringContaining('failoverDetector') }]);
    await set.failOver();
    const second = await join({ logger }).acquire();
    expect([first, second].filter(({ signal }) => !signal.aborted)).toHaveLength(2);
  });
});
