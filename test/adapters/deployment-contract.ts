// What `leases` and `registry` promise on a store that has replicas, and across its failover.
import { leases, registry } from 'leasehold';
import { checkStore } from 'leasehold/testing';
import { expect, test } from 'vitest';
import { recordingLogger } from '../support/fakes.js';
import { LONG, NEVER_POLL, owned, until } from './store-contract.js';

/**
 * `connect(options)` gives a store on connections of its own. `failOver(key)` kills the server that has the lease on
 * `key`, once its replica has caught up, and resolves when that has taken over.
 */
export function deploymentContract({ connect, failOver }) {
  const logger = recordingLogger();
  const join = (prefix, options = {}) => {
    const store = connect({ prefix, logger });
    return [leases, registry].map((make) => owned(make({ store, logger, ...options })));
  };

  test('passes the check of the store contract', () => checkStore(connect({ prefix: 'check_' })));

  test('hands over, and tells watches, by notification', async () => {
    const [[a, provider], [b, client]] = [1, 2].map(() => join('notify_', NEVER_POLL));
    const changes = [];
    await client.watch('api', ({ type }) => changes.push(type)).ready();
    await provider.register('api', 'here', LONG);
    await until(() => expect(changes).toEqual(['added']));
    for (const key of 'abcdef') {
      const held = await a.of(key, LONG).acquire();
      const next = b.of(key, LONG).use(({ token }) => token);
      const { token } = held.value;
      expect(await b.of(key, LONG).tryAcquire()).toBeUndefined();
      await held.release();
      expect(await next).toBeGreaterThan(token);
    }
  });

  test('keeps a replicated lease, its waiter, a minimum hold and the instances through a failover', async () => {
    const [[a, provider], [b, client]] = [1, 2].map(() => join('failover_'));
    const terms = { ttlMs: 20_000 };
    const held = await a.of('leader', terms).acquire();
    const { token } = held.value;
    const next = b.of('leader', terms).use((grant) => grant.token, { timeoutMs: Infinity });
    await a.of('job', { ttlMs: 1000, minHoldMs: 600_000 }).use(() => {});
    await provider.register('api', 'here', terms);
    const watch = client.watch('api', () => {});
    await watch.ready();

    await failOver('failover_lease:{leader}');
    expect(await b.of('leader', terms).tryAcquire()).toBeUndefined();
    expect(await b.of('job', terms).tryAcquire()).toBeUndefined();
    await provider.register('api', 'there', terms);
    await until(() => expect(watch.instances.map(({ endpoint }) => endpoint)).toEqual(['here', 'there']));
    expect(held.signal.aborted).toBe(false);
    await held.release();
    expect(await next).toBeGreaterThan(token);
  });
}
