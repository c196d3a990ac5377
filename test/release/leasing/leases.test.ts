import { AsyncLocalStorage } from 'node:async_hooks';
import fc from 'fast-check';
import { gated, LeaseholdError, lazy, leased, leases, pool, resource } from 'leasehold';
import { ManualClock } from 'leasehold/testing';
import { describe, expect, test } from 'vitest';
import { contract } from '../../support/contract.js';
import { follow, recordingLogger, sleep } from '../../support/fakes.js';
import { fakeServer } from './support/network.js';

const TTL = 9000;

contract('a lease', (_, options) => leases(options).of('key', { ttlMs: 600_000, permits: 3 }), { wraps: false });

/** Two processes, `a` and `b`, and a way to make more. */
function setUp(terms = {}, options = {}) {
  const clock = new ManualClock();
  const server = fakeServer(clock);
  const join = () => {
    const [link, logger] = [server.connect(), recordingLogger()];
    const all = leases({ store: link, clock, logger, ...options });
    return { link, logger, all, lease: all.of('report', { ttlMs: TTL, ...terms }) };
  };
  const wait = async ({ lease }, options = { timeoutMs: Infinity }) => {
    const caller = follow(lease.acquire(options));
    await clock.advance();
    return caller;
  };
  return { clock, server, join, wait, a: join(), b: join() };
}

describe('without faults', () => {
  test('an abort in the same turn as the grant leaves the key free', async () => {
    const { a, b, wait } = setUp();
    const controller = new AbortController();
    a.all.on('acquired', () => controller.abort('too late'));
    const aborted = await wait(a, { signal: controller.signal });
    expect(aborted.error).toBe('too late');
    expect(a.all.stats()).toMatchObject({ held: 0, waiting: 0 });
    expect((await wait(b)).value.value.key).toBe('report');
  });

  test('a held lease is renewed, and its successor gets a greater token without delay', async () => {
    const { clock, a, b, wait } = setUp();
    const first = await a.lease.acquire();
    const { token } = first.value;
    const second = await wait(b);
    await clock.advance(10 * TTL);
    expect([first.value, second.state]).toEqual([{ key: 'report', token }, 'pending']);
    await first.release();
    await clock.advance();
    expect(second.value.value.token).toBeGreaterThan(token);
    expect([...a.logger.warnings, ...b.logger.warnings]).toEqual([]);
  });

  test('waiters are served in arrival order across processes, up to permits at once', async () => {
    const { clock, a, b, wait } = setUp({ permits: 2 });
    const callers = [];
    for (const process of [a, b, b, a, a, b, a]) callers.push(await wait(process));
    for (let done = 0; done < callers.length; done++) {
      expect(callers.map(({ state }) => state === 'resolved')).toEqual(callers.map((_, n) => n < done + 2));
      await callers[done].value.release();
      await clock.advance();
    }
  });

  test('callers of one process keep their order though their requests would overtake each other', async () => {
    const { clock, a } = setUp();
    const delays = [30, 20, 10];
    a.link.fault = (method) => method === 'claim' && { requestMs: delays.shift() };
    const served = [];
    for (const n of [1, 2, 3, 4]) void a.lease.use(() => served.push(n));
    await clock.advance(200);
    expect(served).toEqual([1, 2, 3, 4]);
  });

  test('a deep backlog is served in order, and does not flood the store', async () => {
    const { clock, a, b } = setUp();
    const holder = await b.lease.acquire();
    const served = [];
    for (let n = 0; n < 2000; n++) void a.lease.use(() => served.push(n));
    await clock.advance(1000);
    a.link.calls.length = 0;
    await clock.advance(2000);
    expect(a.link.calls).toHaveLength(128);
    await holder.release();
    await clock.advance();
    expect(served).toEqual([...Array(2000).keys()]);
  });

  test('tryAcquire gives undefined instead of waiting, and takes no place', async () => {
    const { a, b } = setUp();
    const held = await a.lease.tryAcquire();
    expect(await b.lease.tryAcquire()).toBeUndefined();
    await held.release();
    expect((await a.lease.tryAcquire()).value.key).toBe('report');
  });

  test('a caller who disagrees on permits is told both numbers, until the key is free', async () => {
    const { a, b } = setUp({ permits: 3 });
    const held = await a.lease.acquire();
    const other = b.all.of('report', { ttlMs: TTL, permits: 5 });
    const refusal = {
      code: 'INVALID_OPTION',
      message: expect.stringMatching(/permits is 5, but it must be 3.*"report"/),
    };
    await expect(other.acquire()).rejects.toMatchObject(refusal);
    await expect(other.tryAcquire()).rejects.toMatchObject(refusal);
    await held.release();
    await other.use(() => {});
  });

  test.each([Infinity, 2 ** 31 + 1, 1000.5])('a ttlMs of %d works', async (ttlMs) => {
    const { clock, a } = setUp({ ttlMs });
    const held = await a.lease.acquire();
    await clock.advance(5000);
    expect(held.signal.aborted).toBe(false);
    expect(Number.isSafeInteger(a.link.calls[0].argument.ttlMs)).toBe(true);
  });

  test('renewals run in no context of the caller', async () => {
    const { clock, a } = setUp();
    const storage = new AsyncLocalStorage();
    const seen = [];
    a.link.fault = () => void seen.push(storage.getStore());
    await storage.run('request', () => a.lease.acquire());
    await clock.advance(TTL / 3);
    expect(seen).toEqual([undefined, undefined]);
  });

  test('the subscription lasts only while there is waiting, and a little longer', async () => {
    const { clock, a, b, wait } = setUp();
    const held = await a.lease.acquire();
    await wait(b, { timeoutMs: 100 });
    expect([a.link.subscriptions, b.link.subscriptions, clock.keepsAlive]).toEqual([0, 1, true]);
    await clock.advance(5100);
    expect([b.link.subscriptions, clock.keepsAlive]).toEqual([0, false]);
    await held.release();
  });

  test('stats and events account for every outcome', async () => {
    const { clock, server, a, wait } = setUp();
    const events = [];
    for (const name of ['acquired', 'released', 'lost', 'timedOut'])
      a.all.on(name, (event) => events.push([name, event]));
    const held = await a.lease.acquire();
    await wait(a, { timeoutMs: 10 });
    await wait(a);
    expect(a.all.stats()).toMatchObject({ held: 1, waiting: 2 });
    await clock.advance(50);
    await held.release();
    await clock.advance();
    server.wipe();
    await clock.advance(TTL / 3);
    expect(events).toMatchObject([
      ['acquired', { key: 'report', waitMs: 0 }],
      ['timedOut', { key: 'report', waitMs: 10 }],
      ['released', { heldMs: 50 }],
      ['acquired', { waitMs: 50 }],
      ['lost', { heldMs: TTL / 3, error: { code: 'LEASE_LOST' } }],
    ]);
    const totals = { acquired: 2, released: 1, lost: 1, timedOut: 1, storeFailed: 0 };
    expect(a.all.stats()).toEqual({ held: 0, waiting: 0, totals });
  });

  test.each([
    [() => leases().of('', { ttlMs: 1 }), /the key is "", but it must be a string of 1 to 256/],
    [() => leases().of('k'.repeat(257), { ttlMs: 1 }), /the key has 257 characters/],
    [() => leases().of(7, { ttlMs: 1 }), /the key is 7/],
    [() => leases().of('k'), /ttlMs is undefined/],
    [() => leases().of('k', { ttlMs: '5000' }), /ttlMs is "5000"/],
    [() => leases().of('k', { ttlMs: 1, permits: 0 }), /permits is 0/],
    [() => leases({ store: {} }), /store is an object, but it must be a Store/],
  ])('bad input is refused: %#', (make, message) => {
    expect(make).toThrow(message);
  });
});

describe('a holder', () => {
  test('whose store goes silent is told before the key can be granted again', async () => {
    const { clock, a, b, wait } = setUp();
    const held = await a.lease.acquire();
    const next = await wait(b);
    a.link.fault = () => ({ silent: true });
    await clock.advance(0.9 * TTL);
    expect([held.signal.reason.code, next.state]).toEqual(['LEASE_LOST', 'pending']);
    expect(held.signal.reason.message).toMatch(/"report".*not renewed in time.*did not answer/);
    expect(a.link.calls[1].options.signal.aborted).toBe(true);
    await clock.advance(0.1 * TTL);
    expect(next.state).toBe('resolved');
  });

  test('whose event loop was blocked cannot read the value, before any timer has run', async () => {
    const { clock, a } = setUp();
    const held = await a.lease.acquire();
    clock.block(0.9 * TTL);
    expect(() => held.value).toThrow(expect.objectContaining({ code: 'LEASE_LOST' }));
    expect(held.signal.aborted).toBe(true);
  });

  test('whose event loop was blocked finds its signal aborted, before any timer has run', async () => {
    const { clock, a } = setUp();
    const held = await a.lease.acquire();
    clock.block(0.9 * TTL);
    expect(held.signal.aborted).toBe(true);
  });

  test.each(['held', 'lost', 'gated'])('keeps the process alive while it awaits its release: %s', async (kind) => {
    const { clock, a } = setUp();
    const held = await (kind === 'gated' ? gated(resource({ open: () => 1 }), a.lease) : a.lease).acquire();
    a.link.fault = () => ({ silent: true });
    if (kind === 'lost') await clock.advance(TTL);
    const releasing = follow(held.release());
    await clock.advance(4999);
    expect([releasing.state, clock.keepsAlive]).toEqual(['pending', true]);
    await clock.advance(1);
    expect([releasing.state, clock.keepsAlive]).toEqual(['resolved', false]);
  });

  test('is not starved by the waiters of its own process, on a store with two connections', async () => {
    const { clock, server } = setUp();
    const [link, logger] = [server.connect(), recordingLogger()];
    const connections = pool(resource({ open: () => 1 }), { max: 2, clock, logger });
    const claim = (terms, options) => connections.use(() => sleep(clock, 10).then(() => link.claim(terms)), options);
    const all = leases({ store: { ...link, claim }, clock, logger });
    const keys = [...'abcde'].map((key) => all.of(key, { ttlMs: 2000 }));
    for (const lease of keys) for (let n = 0; n <= 100; n++) follow(lease.acquire());
    await clock.advance(10_000);
    expect(all.stats()).toMatchObject({ held: 5, totals: { acquired: 5, lost: 0, storeFailed: 0 } });
  });

  test.each(['CLOSED', 'LEASE_LOST'])('that discards with an unrelated %s frees the key', async (code) => {
    const { a, b } = setUp();
    await (await a.lease.acquire()).discard(new LeaseholdError(code, 'of something else'));
    expect(await b.lease.tryAcquire()).toBeDefined();
  });

  test('frees the key though a claim that it gave up on arrives after the release', async () => {
    const { clock, a, b } = setUp({ ttlMs: 600_000 });
    a.link.once('claim', { requestMs: 8000 });
    const work = follow(a.lease.use(() => {}));
    await clock.advance(10_000);
    expect(work.state).toBe('resolved');
    expect(await b.lease.tryAcquire()).toBeDefined();
  });

  test('has `use` wait for its work, and then reject', async () => {
    const { clock, server, a } = setUp();
    await expect(a.lease.use(() => clock.block(TTL))).rejects.toMatchObject({ code: 'LEASE_LOST' });
    const caller = follow(a.lease.use(() => sleep(clock, 2 * TTL)));
    await clock.advance();
    server.down = true;
    await clock.advance(2 * TTL - 1);
    expect(caller.state).toBe('pending');
    await clock.advance(1);
    expect(caller.error.code).toBe('LEASE_LOST');
  });

  test('does not get a lapsed lease back, and releasing it leaves the new holder alone', async () => {
    const { clock, a, b } = setUp();
    const first = await a.lease.acquire();
    a.link.fault = (method) => method === 'claim' && { requestMs: TTL };
    await clock.advance(TTL);
    await b.lease.use(() => {});
    await clock.advance(2 * TTL);
    const third = await b.lease.tryAcquire();
    a.logger.lines.length = 0;
    await first.release();
    await clock.advance(TTL);
    expect([first.signal.aborted, third.signal.aborted, a.logger.warnings]).toEqual([true, false, []]);
  });

  test('is not saved by a renewal that is answered after its deadline', async () => {
    const { clock, a } = setUp();
    const held = await a.lease.acquire();
    a.link.fault = () => clock.block(0.6 * TTL);
    await clock.advance(TTL / 3);
    expect(held.signal.reason.code).toBe('LEASE_LOST');
  });

  test.each([{ error: new Error('reset') }, { replyError: new Error('reset') }, { silent: true }])(
    'survives one renewal that meets %o',
    async (fault) => {
      const { clock, a } = setUp();
      const held = await a.lease.acquire();
      a.link.once('claim', fault);
      await clock.advance(3 * TTL);
      expect([held.signal.aborted, a.all.stats().totals.storeFailed]).toEqual([false, 1]);
    },
  );

  test('sees no loss when a renewal is overtaken by its release', async () => {
    const { clock, a, b } = setUp();
    const held = await a.lease.acquire();
    a.link.once('claim', { requestMs: 100 });
    await clock.advance(TTL / 3);
    await held.release();
    await clock.advance(100);
    expect([held.signal.aborted, a.logger.warnings, a.all.stats().totals.lost]).toEqual([false, [], 0]);
    expect(await b.lease.tryAcquire()).toBeDefined();
  });

  test('whose release fails tries again in the background', async () => {
    const { clock, a, b, wait } = setUp();
    const held = await a.lease.acquire();
    const next = await wait(b);
    a.link.fault = () => ({ error: new Error('reset') });
    await held.release();
    await clock.advance(100);
    a.link.fault = () => undefined;
    await clock.advance(1000);
    expect(next.state).toBe('resolved');
  });
});

describe('a waiter', () => {
  test('that dies in the line holds up the others for less than a long ttlMs', async () => {
    const { clock, a, b, join, wait } = setUp({ ttlMs: 600_000 });
    const held = await a.lease.acquire();
    await wait(b);
    b.link.fault = () => ({ silent: true });
    const behind = await wait(join());
    await held.release();
    await clock.advance(5999);
    expect(behind.state).toBe('pending');
    await clock.advance(1);
    expect(behind.state).toBe('resolved');
  });

  test('that hears nothing is served by its next poll', async () => {
    const { clock, a, b, wait } = setUp({}, { pollMs: 300 });
    const held = await a.lease.acquire();
    b.link.deaf = true;
    const next = await wait(b);
    await held.release();
    await clock.advance(299);
    expect(next.state).toBe('pending');
    await clock.advance(1);
    expect(next.state).toBe('resolved');
  });

  test.each([false, true])('is not stranded by a release that overtakes its answer (subscribed: %s)', async (warm) => {
    const { clock, a, b, wait } = setUp();
    const held = await a.lease.acquire();
    if (warm) await wait(b, { timeoutMs: 0 });
    b.link.once('claim', { replyMs: 10 });
    const next = await wait(b);
    await held.release();
    await clock.advance(10);
    expect(next.state).toBe('resolved');
  });

  test('whose grant was lost on the way gets that same grant', async () => {
    const { clock, a, b, wait } = setUp();
    a.link.once('claim', { replyError: new Error('reset') });
    const [first, second] = [await wait(a), await wait(b)];
    await clock.advance(50);
    expect([first.state, second.state]).toEqual(['resolved', 'pending']);
  });

  test.each([{ replyMs: 100 }, { requestMs: 100 }, { replyMs: 100, replyError: new Error('reset') }])(
    'that gave up gives back a grant that meets %o',
    async (fault) => {
      const { clock, a, b, wait } = setUp();
      a.link.once('claim', fault);
      const first = await wait(a, { timeoutMs: 10 });
      await clock.advance(100);
      expect(first.error.code).toBe('TIMEOUT');
      expect(await b.lease.tryAcquire()).toBeDefined();
    },
  );

  test('is not handed a grant that lapsed on the way', async () => {
    const { clock, a, b, wait } = setUp({ ttlMs: 1000 });
    a.link.once('claim', { replyMs: 1500 });
    const [first, second] = [await wait(a), await wait(b)];
    await clock.advance(2000);
    const { token } = second.value.value;
    expect(first.state).toBe('pending');
    await second.value.release();
    await clock.advance();
    expect(first.value.value.token).toBeGreaterThan(token);
  });

  test('is told why it timed out', async () => {
    const { clock, server, a, wait } = setUp({ ttlMs: 100 });
    a.link.fault = () => ({ replyMs: 80 });
    const slow = await wait(a, { timeoutMs: 500 });
    await clock.advance(1000);
    server.down = true;
    const [cutOff, ready] = [await wait(a, { timeoutMs: 500 }), follow(a.lease.ready({ timeoutMs: 500 }))];
    await clock.advance(500);
    expect(slow.error.message).toMatch(/no lease on "report" within 500 ms.*took 80 ms to answer, and ttlMs is 100/);
    for (const { error } of [cutOff, ready]) {
      expect(error).toMatchObject({ code: 'TIMEOUT', cause: { message: 'connection refused' } });
    }
    expect(a.logger.warnings).toHaveLength(1);
  });

  test('in an outage does not pile up work for the store', async () => {
    const { clock, server, a } = setUp();
    server.down = true;
    for (let n = 0; n < 1000; n++) follow(a.lease.tryAcquire({ timeoutMs: 1 }));
    await clock.advance(2);
    server.down = false;
    a.link.calls.length = 0;
    await clock.advance(TTL);
    expect(new Set(a.link.calls.map(({ argument }) => argument.id)).size).toBe(256);
  });

  test('that is announced goes ahead of polls that are stuck', async () => {
    const { clock, a, b, wait } = setUp();
    const held = await a.lease.acquire();
    await a.all.of('other', { ttlMs: TTL }).acquire();
    for (let n = 0; n < 20; n++) await wait({ lease: b.all.of('other', { ttlMs: TTL }) });
    const next = await wait(b);
    b.link.fault = (_, { key }) => ({ silent: key === 'other' });
    await clock.advance(2500);
    await held.release();
    await clock.advance();
    expect(next.state).toBe('resolved');
  });

  test('learns at once of a refusal', async () => {
    const { a } = setUp();
    const error = new LeaseholdError('STORE_REFUSED', 'no');
    a.link.fault = () => ({ error });
    await expect(a.lease.acquire()).rejects.toBe(error);
    await expect(a.all.ready()).rejects.toBe(error);
  });
});

describe('closing', () => {
  test('all leases rejects waiters, frees their places and waits for holders', async () => {
    const { clock, a, b, wait } = setUp();
    const held = await a.lease.acquire();
    const [mine, theirs] = [await wait(a), await wait(b)];
    const closing = follow(a.all.close());
    await clock.advance(TTL);
    expect([mine.error.code, closing.state, held.signal.aborted]).toEqual(['CLOSED', 'pending', false]);
    await expect(a.lease.acquire()).rejects.toMatchObject({ code: 'CLOSED' });
    await held.release();
    await clock.advance();
    expect([closing.state, theirs.state, a.link.subscriptions]).toEqual(['resolved', 'resolved', 0]);
  });

  test('one key leaves the others open', async () => {
    const { a } = setUp();
    await a.lease.close();
    await expect(a.lease.acquire()).rejects.toThrow(/"report" is closed/);
    await a.all.of('report', { ttlMs: TTL }).use(() => {});
  });

  test.each(['all', 'lease'])('%s does not wait past its deadline for waiters on a silent store', async (what) => {
    const { clock, a, b, wait } = setUp();
    await b.lease.acquire();
    for (let n = 0; n < 50; n++) await wait(a);
    a.link.fault = () => ({ silent: true });
    await wait(a);
    const closing = follow(a[what].close({ timeoutMs: 0 }));
    await clock.advance(100);
    expect([closing.state, a.link.calls.at(-1).options.signal.aborted]).toEqual(['resolved', what === 'all']);
  });

  test('by force leaves no timer while the store is silent', async () => {
    const { clock, a, wait } = setUp();
    a.link.fault = () => ({ silent: true });
    await wait(a);
    const closing = follow(a.all.close({ timeoutMs: 0 }));
    await clock.advance(100);
    expect([closing.state, clock.timers]).toEqual(['resolved', 0]);
  });

  test("by force still lets a holder's release finish", async () => {
    const { clock, a, b } = setUp();
    const held = await a.lease.acquire();
    a.link.once('release', { requestMs: 1000 });
    void held.release();
    const closing = follow(a.all.close({ timeoutMs: 0 }));
    await clock.advance(999);
    expect(closing.state).toBe('pending');
    await clock.advance(1);
    expect(await b.lease.tryAcquire()).toBeDefined();
  });

  test.each([
    [1000, 1000, undefined],
    [2 * TTL, TTL, 'LEASE_LOST'],
  ])('by force, with %d ms of work left, hands the key on after %d ms', async (workMs, freeMs, code) => {
    const { clock, a, b, wait } = setUp();
    let signal;
    const work = follow(
      a.lease.use((_, handle) => {
        signal = handle.signal;
        return sleep(clock, workMs);
      }),
    );
    const next = await wait(b);
    await a.all.close({ timeoutMs: 0 });
    await clock.advance(freeMs - 1);
    expect([signal.reason.code, next.state]).toEqual(['CLOSED', 'pending']);
    await clock.advance(1);
    expect(next.state).toBe('resolved');
    await clock.advance(workMs);
    expect(work.error?.code).toBe(code);
  });

  const arounds = {
    pool: (lease, options) => pool(lease, options),
    leased: (lease, options) => leased(lease, { ttlMs: 60_000, ...options }),
    gated: (lease, options) => gated(resource({ open: () => 'value' }), lease, options),
  };
  test.each([...Object.keys(arounds), 'expiry'])('a strategy around it leaves the key to lapse: %s', async (kind) => {
    const { clock, a, b, wait } = setUp();
    const options = { clock, logger: a.logger };
    const outer = kind === 'expiry' ? leased(a.lease, { ttlMs: 10, ...options }) : arounds[kind](a.lease, options);
    const held = await outer.acquire();
    const next = await wait(b);
    if (kind !== 'expiry') await outer.close({ timeoutMs: 0 });
    await clock.advance(TTL - 1);
    expect([held.signal.aborted, next.state, a.all.stats().held]).toEqual([true, 'pending', 0]);
    await clock.advance(1);
    expect(next.state).toBe('resolved');
  });

  test.each(Object.keys(arounds))('%s frees the key at once when it closes in good order', async (kind) => {
    const { clock, a, b } = setUp();
    const outer = arounds[kind](a.lease, { clock });
    await outer.use(() => {});
    await outer.close();
    expect(await b.lease.tryAcquire()).toBeDefined();
  });
});

describe('as a gate whose value breaks', () => {
  function breakable() {
    const breakers = [];
    return { breakers, source: resource({ open: () => 'value', watch: (_, broken) => void breakers.push(broken) }) };
  }
  const foreign = (lease) => ({
    close: () => lease.close(),
    async acquire(options) {
      const held = await lease.acquire(options);
      return { value: 'pass', signal: held.signal, release: () => held.release(), discard: (why) => held.discard(why) };
    },
  });

  test.each([
    ['bare', 1000, (source, lease) => gated(source, lease)],
    ['under a pool', 1000, (source, lease, options) => pool(gated(source, lease), options)],
    ['under lazy', 1000, (source, lease, options) => lazy(gated(source, lease), options)],
    ['pooled', 1000, (source, lease, options) => gated(source, pool(lease, options))],
    ["behind a user's own strategy", TTL, (source, lease) => gated(source, foreign(lease))],
  ])('%s, it is handed on after %d ms, and not while the work runs', async (_, freeMs, nest) => {
    const { clock, a, b, wait } = setUp();
    const { breakers, source } = breakable();
    follow(nest(source, a.lease, { clock, logger: a.logger }).use(() => sleep(clock, 1000)));
    await clock.advance();
    const next = await wait(b);
    breakers[0](new Error('reset'));
    await clock.advance(freeMs - 1);
    expect(next.state).toBe('pending');
    await clock.advance(1);
    expect(next.state).toBe('resolved');
  });

  test('idle in a pool, it is handed on at once', async () => {
    const { clock, a, b, wait } = setUp();
    const { breakers, source } = breakable();
    await pool(gated(source, a.lease), { clock, logger: a.logger }).use(() => {});
    const next = await wait(b);
    breakers[0](new Error('reset'));
    await clock.advance();
    expect(next.state).toBe('resolved');
  });

  test('shared, it is kept', async () => {
    const { clock, a } = setUp();
    const { breakers, source } = breakable();
    await gated(source, lazy(a.lease, { clock })).use(() => breakers[0](new Error('reset')));
    await clock.advance();
    expect(a.all.stats().held).toBe(1);
  });
});

test('whatever the network does, those who believe that they hold never exceed permits', async () => {
  const delay = fc.constantFrom(0, 0, 0, 20, 300, 700, 2500);
  const fault = fc.record({
    requestMs: delay,
    replyMs: delay,
    replyError: fc.constantFrom(undefined, undefined, 'reset'),
  });
  const caller = fc.record({
    process: fc.nat(2),
    startMs: fc.nat(3000),
    workMs: fc.nat(2500),
    timeoutMs: fc.nat(6000),
  });
  let granted = 0;
  const scenario = async (permits, faults, callers) => {
    const { clock, join } = setUp({ ttlMs: 1000, permits });
    const processes = [join(), join(), join()];
    for (const { link } of processes) link.fault = () => faults.pop();
    const believers = new Set<AbortSignal>();
    const tokens = [];
    let most = 0;
    for (const { process, startMs, workMs, timeoutMs } of callers) {
      const work = async ({ token }, { signal }) => {
        tokens.push(token);
        believers.add(signal);
        most = Math.max(most, [...believers].filter(({ aborted }) => !aborted).length);
        await sleep(clock, workMs);
        believers.delete(signal);
      };
      follow(sleep(clock, startMs).then(() => processes[process].lease.use(work, { timeoutMs })));
    }
    await clock.advance(15_000);
    faults.length = 0;
    await clock.advance(10_000);
    granted += tokens.length;
    expect(most).toBeLessThanOrEqual(permits);
    expect(new Set(tokens).size).toBe(tokens.length);
    if (permits === 1) expect(tokens).toEqual(tokens.toSorted((x, y) => Number(x - y)));
    for (const { all } of processes) expect(all.stats()).toMatchObject({ held: 0, waiting: 0 });
    expect(await processes[0].lease.tryAcquire()).toBeDefined();
  };
  const faults = fc.array(fault, { maxLength: 60, size: 'max' });
  const callers = fc.array(caller, { minLength: 4, maxLength: 10 });
  await fc.assert(fc.asyncProperty(fc.constantFrom(1, 1, 2), faults, callers, scenario), { seed: 6, numRuns: 150 });
  expect(granted).toBeGreaterThan(150);
});
