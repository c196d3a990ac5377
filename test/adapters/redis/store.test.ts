import { readFileSync } from 'node:fs';
import { inspect } from 'node:util';
import { Cluster, Redis } from 'ioredis';
import { lazy, leases, pool, registry, resource } from 'leasehold';
import { redis, redisCluster, redisStore } from 'leasehold/redis';
import { checkStore } from 'leasehold/testing';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { recordingLogger } from '../../support/fakes.js';
import { startRedis } from '../../support/redis-server.js';
import { describeRedis } from '../../support/suites.js';
import { LONG, owned, storeContract, until } from '../store-contract.js';

describeRedis('redisStore', () => {
  let server;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server.stop());
  const admin = (work, url = server.url) => redis(url).use(work);

  const { setUp } = storeContract({
    server: () => server,
    recipe: redis,
    store: redisStore,
    claimPattern: /evalsha/i,
    listeners: async () => (await admin((client) => client.client('LIST'))).match(/ sub=1 /g)?.length ?? 0,
    isListening: async (client) => / sub=[1-9]/.test(await client.client('INFO')),
    stored: (prefix) =>
      admin(async (client) => {
        const counts = [
          (await client.hlen(`${prefix}{records}:data`)) - 1,
          await client.zcard(`${prefix}{records}:keys`),
          await client.zcard(`${prefix}{records}:expiry`),
        ];
        return (await client.keys(`${prefix}lease:*`)).length + Math.max(...counts);
      }),
    upgrade: (prefix) =>
      admin(async (client) => {
        await client.hset(`${prefix}lease:{key}`, '', '2 anything');
        await client.hset(`${prefix}{records}:data`, '', '2');
      }),
  });

  describe('callers that share a client', () => {
    async function share() {
      const connection = owned(lazy(redis(server.url)));
      const locks = owned(leases({ store: redisStore(connection, { prefix: 'batch:' }) }));
      await locks.of('first', LONG).use(() => {});
      const { stream } = await connection.use((client) => client);
      const burst = () => Promise.all(Array.from({ length: 40 }, (_, n) => locks.of(`key ${n}`, LONG).use(() => n)));
      return { stream, burst };
    }

    test('send several commands in a write, and leave the socket uncorked', async () => {
      const { stream, burst } = await share();
      const batches = vi.spyOn(stream, '_writev');
      await burst();
      const sizes = batches.mock.calls.map(([chunks]) => chunks.length);
      expect(Math.max(...sizes)).toBeGreaterThan(1);
      expect(Math.max(...sizes)).toBeLessThan(30);
      expect(stream.writableCorked).toBe(0);
    });

    test("leave a holder's own cork alone", async () => {
      const { stream, burst } = await share();
      const uncork = vi.spyOn(stream, 'uncork');
      stream.cork();
      const done = burst();
      await until(() => expect(stream.writableLength).toBeGreaterThan(2000));
      expect(uncork).not.toHaveBeenCalled();
      stream.uncork();
      await done;
      expect(stream.writableCorked).toBe(0);
    });

    test('are served while fake timers have replaced nextTick', async () => {
      const { stream, burst } = await share();
      const { nextTick } = process;
      // Only the library's calls are dropped: the test runner needs its own.
      const faked = vi.spyOn(process, 'nextTick').mockImplementation((...args) => {
        if (!new Error().stack.includes('batchWrites')) nextTick(...args);
      });
      onTestFinished(() => faked.mockRestore());
      await burst();
      expect(stream.destroyed).toBe(false);
      expect(stream.writableCorked).toBe(0);
    });
  });

  test("keeps to ioredis's keyPrefix, whatever its reply options, for a user who may touch nothing else", async () => {
    await admin((client) =>
      client.acl('SETUSER', 'app', 'on', '>secret', '~app:*', 'resetchannels', '&app:*', '+@all'),
    );
    const config = { host: '127.0.0.1', port: server.port, username: 'app', password: 'secret' };
    for (const replies of [{ protocol: 2, stringNumbers: true }, { protocol: 3 }]) {
      await checkStore(redisStore(owned(pool(redis({ ...config, ...replies, keyPrefix: 'app:' })))));
    }
    const outside = owned(leases({ store: redisStore(redis(config)), logger: recordingLogger() }));
    await expect(outside.ready()).rejects.toMatchObject({ code: 'STORE_REFUSED' });
  });

  test.each([
    ['-time', /may not run TIME\./],
    ['-@sortedset', /may not run .*ZRANGEBY.*ZSCORE/],
  ])('names the commands that a user with %s lacks', async (rule, names) => {
    await admin((client) => client.acl('SETUSER', 'narrow', 'reset', 'on', '>secret', '~*', '&*', '+@all', rule));
    const { connect, lock, logger } = setUp();
    const { store } = connect({ url: server.url.replace('//', '//narrow:secret@') });
    const refusal = { code: 'STORE_REFUSED', message: expect.stringMatching(names) };
    await expect(lock(store).ready()).rejects.toMatchObject(refusal);
    await expect(owned(registry({ store, logger })).ready()).rejects.toMatchObject(refusal);
  });

  test('needs no command but those that the manual lists, and ready() stores nothing', async () => {
    const manual = readFileSync(new URL('../../../docs/reference/leases.md', import.meta.url), 'utf8');
    const rules = /ACL SETUSER app ([^`]+)/.exec(manual)[1].trim().split(/\s+/);
    await admin((client) => client.acl('SETUSER', 'least', 'on', '>secret', ...rules));
    const store = redisStore(owned(pool(redis(server.url.replace('//', '//least:secret@')))));
    await owned(leases({ store })).ready();
    expect(await admin((client) => client.keys('leasehold:*ready*'))).toEqual([]);
    await checkStore(store);
  });

  test.each(['allkeys-lru', 'volatile-ttl'])('warns once of maxmemory-policy %s', async (policy) => {
    await admin((client) => client.config('SET', 'maxmemory-policy', policy));
    owned({ stop: () => admin((client) => client.config('SET', 'maxmemory-policy', 'noeviction')) });
    const logger = recordingLogger();
    const lease = owned(leases({ store: redisStore(redis(server.url), { prefix: policy }), logger })).of('key', LONG);
    await lease.use(() => {});
    await lease.ready();
    expect(logger.warnings).toMatchObject([
      { event: 'store-unsafe', msg: expect.stringContaining(`maxmemory-policy is ${policy}`) },
    ]);
  });

  test('after an eviction, the holder is told and tokens grow', async () => {
    const own = owned(await startRedis({ settings: { 'maxmemory-policy': 'allkeys-lru' } }));
    const { connect, lock } = setUp();
    const lease = lock(connect({ url: own.url }).store, { ttlMs: 900 });
    const { signal, value } = await lease.acquire();
    await admin(async (client) => {
      await client.config('SET', 'maxmemory', 1);
      await until(async () => expect(await client.dbsize()).toBe(0));
      await client.config('SET', 'maxmemory', 0);
    }, own.url);
    expect((await lease.tryAcquire()).value.token).toBeGreaterThan(value.token);
    await until(() => expect(signal.reason?.code).toBe('LEASE_LOST'));
  });

  test('keeps leases and tokens across a restart, with appendfsync always', async () => {
    const own = owned(await startRedis({ settings: { appendonly: 'yes', appendfsync: 'always' } }));
    const { connect, lock } = setUp();
    const lease = lock(connect({ url: own.url }).store);
    const held = await lease.acquire();
    const { token } = held.value;
    await own.restart();
    expect(await lease.tryAcquire()).toBeUndefined();
    await held.release();
    expect((await lease.acquire()).value.token).toBeGreaterThan(token);
  });

  test('works by polling for a user who may use no channel', async () => {
    await admin((client) => client.acl('SETUSER', 'mute', 'on', '>secret', '~*', 'resetchannels', '+@all'));
    const { connect, lock, logger } = setUp();
    const { store } = connect({ url: server.url.replace('//', '//mute:secret@') });
    const lease = lock(store, LONG, { pollMs: 20 });
    const held = await lease.acquire();
    const next = lease.use(() => 'served');
    await until(() => expect(logger.warnings[0].msg).toMatch(/notifications.*NOPERM/));
    await held.release();
    expect(await next).toBe('served');
  });

  test('takes a client that the application already has, and leaves it unsubscribed', async () => {
    const client = new Redis(server.url);
    owned({ stop: () => client.disconnect() });
    await checkStore(redisStore(resource({ open: () => client })));
    expect(await client.client('INFO')).toMatch(/ sub=0 /);
  });

  test('goes by the last token when the clock is behind it', async () => {
    const { prefix, connect, lock } = setUp();
    await admin((client) => client.hset(`${prefix}lease:{key}`, '', '1 8000000000000001 1'));
    const lease = lock(connect().store, { ...LONG, permits: 2 });
    const tokens = [(await lease.acquire()).value.token, (await lease.acquire()).value.token];
    expect(tokens).toEqual([8000000000000002n, 8000000000000003n]);
  });

  test('works on a cluster', async () => {
    const node = owned(
      await startRedis({ settings: { 'cluster-enabled': 'yes', 'cluster-announce-ip': '127.0.0.1' } }),
    );
    await admin((client) => client.cluster('ADDSLOTS', ...Array(16_384).keys()), node.url);
    await until(async () => expect(await admin((client) => client.cluster('INFO'), node.url)).toMatch(/state:ok/));
    await expect(admin((client) => client.mget('a', 'b'), node.url)).rejects.toThrow(/CROSSSLOT/);

    const open = () => new Cluster([{ host: '127.0.0.1', port: node.port }], { keyPrefix: 'app:' });
    const store = redisStore(owned(lazy(resource({ open, close: (cluster) => cluster.disconnect() }))));
    await checkStore(store);
    const all = owned(leases({ store, logger: recordingLogger() }));
    for (const key of ['}', '{}', '{a}{b}']) {
      const lease = all.of(key, { ...LONG, permits: 2 });
      expect([await lease.tryAcquire(), await lease.tryAcquire()].map((held) => held.value.key)).toEqual([key, key]);
    }

    const clients = owned(
      pool(redisCluster([node.url], { keyPrefix: 'own:', onOpen: (client) => client.incr('opens') }), {
        logger: recordingLogger(),
      }),
    );
    await clients.use((client) => client.get('a'));
    await clients.use((client) => client.subscribe('news'));
    expect(await clients.use((client) => client.get('opens'))).toBe('2');
    await admin((client) => client.config('SET', 'requirepass', 'sesame42'), node.url);
    const wrong = pool(redisCluster([node.url], { redisOptions: { password: 'mistaken' } }), {
      logger: recordingLogger(),
    });
    const error = await owned(wrong)
      .acquire()
      .catch((error) => error);
    expect(error).toMatchObject({ code: 'OPEN_FAILED', message: expect.stringContaining('WRONGPASS') });
    expect(inspect(error, { depth: 9 })).not.toContain('mistaken');
  });

  test('redisCluster names what is wrong with its nodes', async () => {
    for (const nodes of [server.url, [], [null]])
      expect(() => redisCluster(nodes)).toThrow(/an array of one or more nodes/);
    const standalone = owned(pool(redisCluster([server.url]), { logger: recordingLogger() }));
    await expect(standalone.acquire()).rejects.toMatchObject({
      code: 'OPEN_FAILED',
      message: expect.stringContaining('cluster support disabled'),
    });
  });

  test('after a restart without data, holders lose, tokens grow and instances stay', async () => {
    const own = owned(await startRedis());
    const { connect, lock, logger } = setUp();
    const { store } = connect({ url: own.url });
    const services = owned(registry({ store, logger }));
    const changes = [];
    await services.register('api', 'here', { ttlMs: 6000 });
    await services.watch('api', ({ type }) => changes.push(type)).ready();
    const held = await lock(store, { ttlMs: 3000 }).acquire();
    const { token } = held.value;
    await own.restart();
    expect((await lock(store).acquire()).value.token).toBeGreaterThan(token);
    await until(() => expect(held.signal.reason.code).toBe('LEASE_LOST'));
    await until(async () => expect(await services.lookup('api')).toHaveLength(1));
    expect(changes).toEqual(['added']);
  });

  test('drops a connection to a server that has become a replica', async () => {
    const [primary, demoted] = [server, owned(await startRedis())];
    const { connect, lock } = setUp();
    const { source, store } = connect({ url: demoted.url });
    const lease = lock(store);
    await lease.ready();
    await admin((client) => client.replicaof('127.0.0.1', primary.port), demoted.url);
    const acquiring = lease.acquire();
    await until(() => expect(source.stats().closedBy.discarded).toBeGreaterThan(0));
    await admin((client) => client.replicaof('NO', 'ONE'), demoted.url);
    expect((await acquiring).value.key).toBe('key');
  });

  test('refuses a prefix that would decide the slot', () => {
    expect(() => redisStore(redis(server.url), { prefix: '{}' })).toThrow(/prefix is "{}".*without braces/);
  });
});
