// A store whose wall clock is set forward. libfaketime shifts it for the server's processes alone.
import { execFileSync } from 'node:child_process';
import { chmodSync, mkdtempSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { leases, pool } from 'leasehold';
import { postgres, postgresStore } from 'leasehold/postgres';
import { redis, redisStore } from 'leasehold/redis';
import { describe, expect, onTestFinished, test } from 'vitest';
import { startPostgres } from '../../../examples/support/postgres-server.js';
import { owned, until } from '../../adapters/store-contract.js';
import { recordingLogger } from '../../support/fakes.js';
import { command } from '../../support/redis-deployments.js';
import { startRedis } from '../../support/redis-server.js';
import { describeFaketime, describeRedis } from '../../support/suites.js';
import { requiredBinary } from '../../support/system-binary.js';

/** `env` gives a server a clock that `set` can shift, as in `set('+1h')`. */
function shiftedClock() {
  // Not the user's own temporary folder, which the server's account may be unable to read.
  const folder = mkdtempSync('/tmp/leasehold-clock-');
  chmodSync(folder, 0o755);
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const file = join(folder, 'offset');
  function set(offset: string) {
    writeFileSync(`${file}.new`, offset);
    chmodSync(`${file}.new`, 0o644);
    renameSync(`${file}.new`, file);
  }
  set('+0');
  const preloaded = execFileSync(requiredBinary('faketime'), ['-m', '-f', '+0', 'printenv', 'LD_PRELOAD']);
  const env = {
    // The C library comes next for the sake of its malloc: jemalloc, in Redis, reads the clock while libfaketime starts.
    LD_PRELOAD: `${String(preloaded).trim()} libc.so.6`,
    FAKETIME_TIMESTAMP_FILE: file,
    FAKETIME_NO_CACHE: '1',
    FAKETIME_DONT_FAKE_MONOTONIC: '1',
  };
  return { env, set };
}

/** A server that is killed would leave libfaketime's shared memory behind. */
async function startRedisThatExits(options) {
  const server = await startRedis(options);
  const exit = () => command(server, 'SHUTDOWN', 'NOSAVE').catch(() => {});
  return { ...server, stop: () => exit().then(server.stop) };
}

describeFaketime("a store's clock that is set forward", () => {
  for (const [name, suite, start, recipe, storeOn] of [
    ['PostgreSQL', describe, startPostgres, postgres, postgresStore],
    ['Redis', describeRedis, startRedisThatExits, redis, redisStore],
  ]) {
    suite(`on ${name}`, () => {
      test('lets a second holder in with a greater token, and the first is told', async () => {
        const clock = shiftedClock();
        const server = owned(await start({ env: clock.env }));
        const logger = recordingLogger();
        const store = storeOn(owned(pool(recipe(server.url), { logger })), { logger });
        const lease = owned(leases({ store, logger })).of('key', { ttlMs: 9000 });
        const { signal, value } = await lease.acquire();
        expect(await lease.tryAcquire()).toBeUndefined();

        clock.set('+1h');
        await using second = await lease.tryAcquire();
        expect(second.value.token).toBeGreaterThan(value.token);
        await until(() => expect(signal.reason?.code).toBe('LEASE_LOST'));
        expect(second.signal.aborted).toBe(false);
      });
    });
  }
});
