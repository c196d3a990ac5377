import { leases } from 'leasehold';
import { ManualClock } from 'leasehold/testing';
import { expect, test } from 'vitest';
import { follow, recordingLogger } from '../../support/fakes.js';
import { fakeServer } from './support/network.js';

/** Each process has a store with only the five methods that every store has. */
function setUp(terms) {
  const clock = new ManualClock();
  const server = fakeServer(clock);
  const join = () => {
    const link = server.connect();
    const all = leases({ store: link, clock, logger: recordingLogger() });
    return { link, all, lease: all.of('job', terms) };
  };
  const [a, b] = [join(), join()];
  async function expectFreeIn(ms) {
    await clock.advance(ms - 1);
    expect(await b.lease.tryAcquire()).toBeUndefined();
    await clock.advance(1);
    expect(await b.lease.tryAcquire()).toBeDefined();
  }
  return { clock, a, b, expectFreeIn };
}

test.each([900, 30_000])(
  'with ttlMs %d, the key is free at minHoldMs, though its holder closed at once',
  async (ttlMs) => {
    const { clock, a, expectFreeIn } = setUp({ ttlMs, minHoldMs: 5000 });
    const held = await a.lease.tryAcquire();
    await clock.advance(700);
    await held.release();
    await a.all.close();
    expect(clock.timers).toBe(0);
    await expectFreeIn(4300);
  },
);

test.each([0, 1000])('a holder that dies after %d ms keeps the key for minHoldMs', async (ms) => {
  const { clock, a, expectFreeIn } = setUp({ ttlMs: 900, minHoldMs: 5000 });
  const held = await a.lease.acquire();
  await clock.advance(ms);
  a.link.fault = () => ({ silent: true });
  await clock.advance(900);
  expect(held.signal.reason.code).toBe('LEASE_LOST');
  await expectFreeIn(4100 - ms);
});

test('work that outlasts minHoldMs frees the key as it ends', async () => {
  const { clock, a, b } = setUp({ ttlMs: 900, minHoldMs: 5000 });
  const held = await a.lease.acquire();
  await clock.advance(5000);
  await held.release();
  expect(await b.lease.tryAcquire()).toBeDefined();
});

test('a waiter is served at minHoldMs, and not at its next poll', async () => {
  const { clock, a, b } = setUp({ ttlMs: 30_000, minHoldMs: 300 });
  const held = await a.lease.acquire();
  const next = follow(b.lease.acquire());
  await clock.advance(20);
  await held.release();
  await clock.advance(279);
  expect(next.state).toBe('pending');
  await clock.advance(1);
  expect(next.state).toBe('resolved');
});

test('a release that cannot reach the store is made up for at minHoldMs', async () => {
  const { a, expectFreeIn } = setUp({ ttlMs: 30_000, minHoldMs: 300 });
  const held = await a.lease.acquire();
  a.link.once('claim', { error: new Error('connection reset') });
  await held.release();
  await expectFreeIn(300);
});

test('a grant that its caller never got is given back at once', async () => {
  const { clock, a, b } = setUp({ ttlMs: 900, minHoldMs: 5000 });
  const controller = new AbortController();
  a.all.on('acquired', () => controller.abort('too late'));
  await expect(a.lease.acquire({ signal: controller.signal })).rejects.toBe('too late');
  await clock.advance();
  expect(await b.lease.tryAcquire()).toBeDefined();
});

test.each([-1, Number.NaN, '5000'])('refuses a minHoldMs of %s', (minHoldMs) => {
  expect(() => leases().of('job', { ttlMs: 1000, minHoldMs })).toThrow(/minHoldMs is/);
});
