// What `leases` and `registry` need of a store on a real server, as one suite.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { lazy, leased, leases, pool, registry } from 'leasehold';
import { checkStore, ManualClock } from 'leasehold/testing';
import { expect, onTestFinished, test, vi } from 'vitest';
import { follow, recordingLogger } from '../support/fakes.js';
import { startProxy } from '../support/proxy.js';

export const until = (check) => vi.waitFor(check, { timeout: 20_000, interval: 10 });

/** Closes what it is given when the test ends, last first. */
export function owned(thing) {
  onTestFinished(() => (thing.close ? thing.close({ timeoutMs: 0 }) : thing.stop()));
  return thing;
}

/** Polls, renewals and lapses are all too far off to be what serves a waiter. */
export const NEVER_POLL = { pollMs: 600_000 };
export const LONG = { ttlMs: 600_000 };

const AWKWARD = [
  "'; --",
  '"',
  '\\',
  '{a}',
  '{}',
  '}{',
  '%',
  '%25',
  '*',
  '\0',
  '\ud800',
  '\ud801',
  '\ufffd',
  '__proto__',
  ' ',
  '€'.repeat(256),
];

/**
 * `kind` has `server()`, `recipe(url)`, `store(source, options)`, `claimPattern` (matches the request of a claim),
 * `listeners()` (how many connections listen), `isListening(client)`, `stored(prefix)` (how many leases and
 * records the server keeps) and `upgrade(prefix)` (marks them as being of a later format).
 */
export function storeContract(kind) {
  let prefixes = 0;

  function setUp() {
    const prefix = `t${prefixes++}_`;
    const logger = recordingLogger();
    const connect = ({ url = kind.server().url, wrap = (recipe) => pool(recipe, { logger }), ...options } = {}) => {
      const source = owned(wrap(kind.recipe(url)));
      return { source, store: kind.store(source, { prefix, logger, ...options }) };
    };
    const lock = (store, terms = LONG, options = {}) => {
      const all = owned(leases({ store, logger, ...NEVER_POLL, ...options }));
      return all.of('key', terms);
    };
    return { prefix, logger, connect, lock };
  }

  /** Resolves once a caller has its place in the store. */
  async function queue(store, acquire) {
    const claim = vi.spyOn(store, 'claim');
    const acquiring = acquire();
    await until(() => expect(claim.mock.settledResults.map(({ value }) => value?.state)).toContain('waiting'));
    claim.mockRestore();
    return { acquiring };
  }

  test('passes the check of the store contract', async () => {
    await expect(checkStore(setUp().connect().store)).resolves.toBeUndefined();
  });

  test.each([
    ['a bare recipe', (recipe) => recipe],
    ['lazy', (recipe) => lazy(recipe)],
    ['a pool of one', (recipe) => pool(recipe, { max: 1 })],
    ['a leased pool', (recipe) => leased(pool(recipe, { max: 1 }), { ttlMs: 10_000 })],
  ])('on %s, hands over by notification and leaves the connections to others', async (_, wrap) => {
    const { connect, lock, logger } = setUp();
    const { source, store } = connect({ wrap });
    const lease = lock(store);
    const held = await lease.acquire();
    const { acquiring } = await queue(store, () => lease.acquire());
    await until(async () => expect(await kind.listeners()).toBe(1));
    expect(await source.use(kind.isListening)).toBe(false);
    const others = Promise.all([1, 2, 3].map(() => lease.use(() => {})));
    await held.release();
    await (await acquiring).release();
    await others;
    await lease.close();
    await until(async () => expect(await kind.listeners()).toBe(0));
    expect(await source.use(() => 'still open')).toBe('still open');
    expect(logger.warnings).toEqual([]);
  });

  test('listens on the connection that it is told to, or on none', async () => {
    const { connect, lock } = setUp();
    const proxy = owned(await startProxy(kind.server()));
    const held = await lock(connect().store).acquire();
    const [quiet, told] = [false, kind.recipe(proxy.url)].map((notifications) => connect({ notifications }).store);
    const first = await queue(quiet, () => lock(quiet, LONG, { pollMs: 20 }).use(() => 'first'));
    const second = await queue(told, () => lock(told).use(() => 'second'));
    await until(async () => expect([await kind.listeners(), proxy.open]).toEqual([1, 1]));
    await held.release();
    expect(await Promise.all([first.acquiring, second.acquiring])).toEqual(['first', 'second']);
  });

  test('serves waiters of different processes in arrival order', async () => {
    const { connect, lock } = setUp();
    const processes = [1, 2, 3].map(() => connect().store).map((store) => ({ store, lease: lock(store) }));
    const held = await processes[0].lease.acquire();
    const [served, waits] = [[], []];
    for (const [n, index] of [2, 0, 1, 1, 2, 0].entries()) {
      const { store, lease } = processes[index];
      const claim = vi.spyOn(store, 'claim');
      waits.push(lease.use(() => served.push(n)));
      await claim.mock.results[0].value;
      await sleep(0);
      claim.mockRestore();
    }
    await held.release();
    await Promise.all(waits);
    expect(served).toEqual([0, 1, 2, 3, 4, 5]);
  });

  test.each(['cut', 'silent'])('makes up for a notification that was lost on a %s connection', async (how) => {
    const { connect, lock } = setUp();
    const proxy = owned(await startProxy(kind.server()));
    const clock = new ManualClock();
    const held = await lock(connect().store).acquire();
    const { store } = connect({ notifications: kind.recipe(proxy.url), clock });
    const subscribed = new Promise((resolve) => onTestFinished(store.subscribe(resolve)));
    await subscribed;
    let served = false;
    const { acquiring } = await queue(store, () => lock(store).use(() => (served = true)));
    proxy.silence({ onlyExisting: true });
    await held.release();
    if (how === 'cut') proxy.cut();
    else await clock.advance(15_000);
    await until(async () => {
      await clock.advance(100);
      expect([served, proxy.accepted > 1]).toEqual([true, true]);
    });
    await acquiring;
  });

  test.each(['cut', 'silence'])('takes up a grant whose reply was lost to a %s', async (after) => {
    const { connect, lock } = setUp();
    const proxy = owned(await startProxy(kind.server()));
    const { store } = connect({ url: proxy.url, wrap: (recipe) => lazy(recipe, { logger: recordingLogger() }) });
    const lease = lock(store, LONG, { hookTimeoutMs: 1000 });
    await lease.ready();
    const dropped = proxy.dropReply(kind.claimPattern, { after });
    const held = await lease.acquire();
    await dropped;
    await held.release();
    expect(await lock(connect().store).tryAcquire()).toBeDefined();
  });

  test('tells a holder who is cut off before the next one is let in', async () => {
    const { connect, lock } = setUp();
    const proxy = owned(await startProxy(kind.server()));
    const lease = lock(connect({ url: proxy.url }).store, { ttlMs: 1000 });
    await lease.ready();
    const held = await lease.acquire();
    const { signal } = held;
    proxy.silence();
    const next = await lock(connect().store).acquire();
    expect([signal.reason?.code, next.signal.aborted]).toEqual(['LEASE_LOST', false]);
    proxy.resume();
  });

  test('keeps awkward keys, names and attributes apart and intact', async () => {
    const { connect, logger } = setUp();
    const { store } = connect();
    const [all, services] = [owned(leases({ store, logger })), owned(registry({ store }))];
    for (const text of AWKWARD) {
      expect((await all.of(text, { ttlMs: Infinity }).tryAcquire()).value.key).toBe(text);
      await services.register(text, text, { ttlMs: Infinity, attributes: { [text]: text } });
    }
    for (const text of AWKWARD) {
      expect(await all.of(text, LONG).tryAcquire()).toBeUndefined();
      for (const found of [await services.lookup(text, { attributes: { [text]: text } }), await services.list(text)]) {
        const parts = found.map(({ name, endpoint, attributes }) => [name, endpoint, ...Object.entries(attributes)]);
        expect(parts).toEqual([[text, text, [text, text]]]);
      }
    }
  });

  test('cleans away what has lapsed, and tokens go on growing', async () => {
    const { prefix, connect } = setUp();
    const { store } = connect();
    const brief = { permits: 1, mode: 'wait', ttlMs: 100, waitingTtlMs: 100 };
    const { token } = await store.claim({ ...brief, key: 'key', id: 'holder' }, {});
    await store.claim({ ...brief, key: 'key', id: 'waiter' }, {});
    await store.claim({ ...brief, key: 'other', id: 'alone' }, {});
    await store.put({ key: 'dead 1', data: 'x', ttlMs: 100 }, {});
    await until(async () => {
      await store.claim({ ...brief, mode: 'renew', key: 'unrelated', id: 'none' }, {});
      await store.put({ key: 'live 1', data: 'x', ttlMs: 60_000 }, {});
      expect(await kind.stored(prefix)).toBe(1);
    });
    expect((await store.claim({ ...brief, key: 'key', id: 'later' }, {})).token).toBeGreaterThan(token);
  });

  test('tells a watch of each change by notification', async () => {
    const { connect } = setUp();
    const [provider, client] = [1, 2].map(() => owned(registry({ store: connect().store, ...NEVER_POLL })));
    const changes = [];
    await client.watch('api', ({ type, instance }) => changes.push([type, instance.attributes.n])).ready();
    const registration = await provider.register('api', 'here', { ...LONG, attributes: { n: 1 } });
    await until(() => expect(changes).toHaveLength(1));
    await registration.update({ n: 2 });
    await until(() => expect(changes).toHaveLength(2));
    await registration.release();
    await until(() => expect(changes.flat()).toEqual(['added', 1, 'changed', 2, 'removed', 2]));
  });

  test('runs a job once for instances that fire apart and close at once', async () => {
    const { connect } = setUp();
    let runs = 0;
    for (const pauseMs of [0, 0, 400]) {
      await sleep(pauseMs);
      await using all = leases({ store: connect().store });
      // The login and the creation of tables must not count against so short a lease.
      await all.ready();
      await using held = await all.of('job', { ttlMs: 300, minHoldMs: 60_000 }).tryAcquire();
      if (held) runs++;
    }
    expect(runs).toBe(1);
  });

  test('serves a waiter at the end of minHoldMs, without a poll', async () => {
    const { connect, lock } = setUp();
    const { store } = connect();
    const startedAt = performance.now();
    const held = await lock(connect().store, { ...LONG, minHoldMs: 400 }).acquire();
    const { acquiring } = await queue(store, () => lock(store).acquire());
    await held.release();
    await acquiring;
    expect(performance.now() - startedAt).toBeGreaterThanOrEqual(400);
  });

  test('on a silent server, close ends at its deadline', async () => {
    const { connect, logger } = setUp();
    const proxy = owned(await startProxy(kind.server()));
    const { store } = connect({ url: proxy.url });
    const clock = new ManualClock();
    const [all, services] = [leases, registry].map((make) => make({ store, logger, clock }));
    await services.register('api', 'here');
    await services.watch('api', () => {}).ready();
    const work = all.of('key', LONG).use((_, { signal }) => once(signal, 'abort'));
    const { acquiring } = await queue(store, () => all.of('key', LONG).acquire());
    await until(async () => expect(await kind.listeners()).toBe(1));
    proxy.silence();
    const closing = follow(
      Promise.allSettled([work, acquiring, all.close({ timeoutMs: 200 }), services.close({ timeoutMs: 200 })]),
    );
    await clock.advance(300);
    expect(all.stats()).toMatchObject({ held: 0, waiting: 0 });
    const closed = follow(Promise.all([all.close(), services.close()]));
    await clock.advance();
    expect(closed.state).toBe('resolved');
    proxy.resume();
    await until(() => expect(closing.state).toBe('resolved'));
  });

  test('says how to wrap a URL or a bare client, and shows no password', async () => {
    const token = 'secret'.repeat(50);
    const url = Object.assign(new URL(kind.server().url), { username: 'app', password: token }).href;
    const recipe = kind.recipe(kind.server().url);
    for (const mistake of [() => kind.store(url), () => kind.store(recipe, { notifications: url })]) {
      expect(mistake).toThrow(/is a string, but it must be a Resource.*\(url\)\)/);
    }
    for (const mistake of [
      () => kind.store(recipe, url),
      () => kind.store(recipe, { url }),
      () => leases({ store: url }),
    ]) {
      expect(mistake).toThrow(expect.objectContaining({ message: expect.not.stringContaining('secret') }));
    }
    await recipe.use((client) => expect(() => kind.store(client)).toThrow('resource({ open: () => client })'));
  });

  test('refuses a newer format', async () => {
    const { prefix, connect, lock } = setUp();
    const { store } = connect();
    const [lease, services] = [lock(store), owned(registry({ store, logger: recordingLogger() }))];
    await lease.use(() => {});
    await store.put({ key: 'api 1', data: 'x', ttlMs: 60_000 }, {});
    await kind.upgrade(prefix);
    const refusal = { code: 'UNSUPPORTED', message: expect.stringMatching(/format.*Upgrade/) };
    await expect(lease.acquire()).rejects.toMatchObject(refusal);
    await expect(services.lookup('api')).rejects.toMatchObject(refusal);
    await expect(services.register('api', 'here')).rejects.toMatchObject(refusal);
  });

  return { setUp, queue };
}
