import { Redis } from 'ioredis';
import { pool } from 'leasehold';
import { redis, redisStore } from 'leasehold/redis';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { recordingLogger } from '../../support/fakes.js';
import { startRedis } from '../../support/redis-server.js';
import { describeRedis } from '../../support/suites.js';
import { eventually, rotateUnderLoad, rotatingPassword } from '../rotation.js';

describeRedis('redis() with a config function', () => {
  let server;
  let admin;
  let vault;
  beforeAll(async () => {
    server = await startRedis();
    admin = new Redis(server.url);
    vault = await rotatingPassword((password) =>
      admin.acl('SETUSER', 'app', 'on', 'resetpass', `>${password}`, '~*', '&*', '+@all'),
    );
  });
  afterAll(async () => {
    admin.disconnect();
    await server.stop();
  });
  const config = async () => ({ host: '127.0.0.1', port: server.port, username: 'app', password: await vault.read() });

  test('no request fails while the password changes', async () => {
    await using db = pool(redis(config), { max: 4, maxUses: 5, logger: recordingLogger() });
    expect(await rotateUnderLoad(db, (client) => client.ping(), vault.rotate)).toEqual([]);
  });

  test('a store listens with the new password', async () => {
    await using db = pool(redis(config), { max: 1 });
    await db.use((client) => client.ping());
    await vault.rotate();
    let listening = false;
    const stop = redisStore(db, { logger: recordingLogger() }).subscribe(() => (listening = true));
    await eventually(() => listening).toBe(true);
    await stop();
  });
});
