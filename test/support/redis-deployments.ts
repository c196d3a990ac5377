// Redis as it is run in production, from real servers that keep nothing on disk.
//
//   const set = await startSentinelSet();  // a master, a replica and three Sentinels
//   redis(set.config); await set.master(); await set.failOver(); await set.crashMaster();
//
//   const cluster = await startCluster();  // three masters, with a replica each
//   redisCluster([cluster.nodes[0].url]); await cluster.masterOf('key'); await cluster.crash(node); await cluster.healthy();
//
// Both take seconds to start, so they are for `*.soak.ts`.
import { Redis } from 'ioredis';
import { vi } from 'vitest';
import { inSandbox } from '../../examples/support/sandbox.js';
import { type RedisServer, startRedis } from './redis-server.js';
import { requiredBinary } from './system-binary.js';

const REPLICATED = { 'repl-diskless-sync-delay': 0, 'repl-ping-replica-period': 1 };

/** Sends one command on a connection of its own. */
export async function command(server: { port: number }, name: string, ...args: (string | number)[]) {
  const client = new Redis(server.port, '127.0.0.1', { protocol: 2, retryStrategy: null }).on('error', () => {});
  try {
    return await client.call(name, ...args);
  } finally {
    client.disconnect();
  }
}

const until = (condition) => vi.waitUntil(() => condition().catch(() => false), { timeout: 90_000, interval: 100 });
const every = async (items, condition) => (await Promise.all(items.map(condition))).every(Boolean);
const replication = (server) => command(server, 'INFO', 'replication');
const inSync = async (server) => /role:master|master_link_status:up/.test(await replication(server));
const stopAll = (servers) => async () => void (await Promise.all(servers.map((server) => server.stop())));

function startSentinel(master: RedisServer): Promise<RedisServer> {
  const config = (port) => `port ${port}
    bind 127.0.0.1
    sentinel monitor main 127.0.0.1 ${master.port} 2
    sentinel down-after-milliseconds main 2000
    sentinel failover-timeout main 5000
  `;
  return inSandbox('redis', 'SIGKILL', (box) =>
    box.serve(
      requiredBinary('redis-server'),
      (port) => [box.write('sentinel.conf', config(port)), '--sentinel', '--dir', box.folder],
      /\+monitor/,
      (port) => `redis://127.0.0.1:${port}`,
    ),
  );
}

export async function startSentinelSet() {
  const servers = await Promise.all([1, 2].map(() => startRedis({ settings: REPLICATED })));
  await command(servers[1], 'REPLICAOF', '127.0.0.1', servers[0].port);
  await until(() => inSync(servers[1]));
  const sentinels = await Promise.all([1, 2, 3].map(() => startSentinel(servers[0])));

  async function master(sentinel = sentinels[0]) {
    const [, port] = await command(sentinel, 'SENTINEL', 'get-master-addr-by-name', 'main');
    return servers.find((server) => server.port === Number(port));
  }
  const movedFrom = (old) => until(() => every(sentinels, async (sentinel) => (await master(sentinel)) !== old));

  /** Waits until each Sentinel knows the others, and a replica that it could promote. */
  const healthy = () =>
    until(() =>
      every(sentinels, async (sentinel) => {
        const replicas = (await command(sentinel, 'SENTINEL', 'replicas', 'main')).flat().join(' ');
        const others = await command(sentinel, 'SENTINEL', 'sentinels', 'main');
        return others.length === 2 && /flags slave .*role-reported slave .*master-link-status ok/.test(replicas);
      }),
    );
  await healthy();

  return {
    config: { name: 'main', sentinels: sentinels.map(({ port }) => ({ host: '127.0.0.1', port })) },
    master,
    healthy,
    /** A planned failover, after which the old master takes writes for some seconds more. */
    async failOver() {
      await healthy();
      const old = await master();
      await until(() => command(sentinels[0], 'SENTINEL', 'FAILOVER', 'main'));
      await movedFrom(old);
    },
    /** Kills the master. Once the replica has taken over, it comes back empty as that one's replica. */
    async crashMaster() {
      await healthy();
      const old = await master();
      await old.kill();
      await movedFrom(old);
      await old.restart();
      await command(old, 'REPLICAOF', '127.0.0.1', (await master()).port);
    },
    stop: stopAll([...servers, ...sentinels]),
  };
}

export async function startCluster() {
  const settings = {
    ...REPLICATED,
    'cluster-enabled': 'yes',
    'cluster-announce-ip': '127.0.0.1',
    'cluster-node-timeout': 2000,
    'cluster-replica-validity-factor': 0,
    'cluster-require-full-coverage': 'no',
  };
  const nodes = await Promise.all(Array.from({ length: 6 }, () => startRedis({ settings })));
  const down = new Set<RedisServer>();
  const up = () => nodes.filter((node) => !down.has(node));
  const slots = [...Array(16_384).keys()];
  for (const [n, node] of nodes.entries()) {
    if (n < 3) await command(node, 'CLUSTER', 'ADDSLOTS', ...slots.slice(n * 5462, (n + 1) * 5462));
    await command(node, 'CLUSTER', 'SET-CONFIG-EPOCH', n + 1);
  }
  for (const node of nodes.slice(1)) await command(node, 'CLUSTER', 'MEET', '127.0.0.1', nodes[0].port);
  for (const [n, node] of nodes.slice(3).entries()) {
    const id = await command(nodes[n], 'CLUSTER', 'MYID');
    await until(() => command(node, 'CLUSTER', 'REPLICATE', id));
  }

  /** Waits until every node lists a master and a replica for each slot. */
  const healthy = () =>
    until(() =>
      every(nodes, async (node) => {
        const ranges = await command(node, 'CLUSTER', 'SLOTS');
        const complete = ranges.length === 3 && ranges.every((range) => range.length === 4);
        return complete && (await inSync(node)) && /state:ok/.test(await command(node, 'CLUSTER', 'INFO'));
      }),
    );
  await healthy();

  async function masterOf(key: string) {
    const slot = await command(up()[0], 'CLUSTER', 'KEYSLOT', key);
    const ranges = await command(up()[0], 'CLUSTER', 'SLOTS');
    const [, , [, port]] = ranges.find(([from, to]) => from <= slot && slot <= to);
    return nodes.find((node) => node.port === port);
  }

  return {
    nodes,
    healthy,
    masterOf,
    /** Kills a master, or with `freeze` stops its process, and waits for its replica. Gives what brings it back. */
    async crash(node: RedisServer, { freeze = false } = {}) {
      const pid = Number(/process_id:(\d+)/.exec(await command(node, 'INFO', 'server'))[1]);
      down.add(node);
      if (freeze) process.kill(pid, 'SIGSTOP');
      else await node.kill();
      const replaced = async (other) =>
        (await command(other, 'CLUSTER', 'SLOTS')).every(([, , [, port]]) => port !== node.port);
      await until(() => every(up(), replaced));
      return async () => {
        await node.restart();
        down.delete(node);
        await healthy();
      };
    },
    stop: stopAll(nodes),
  };
}
