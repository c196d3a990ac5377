import { lazy, leased, pool, resource } from 'leasehold';
import { afterEach, expect, test, vi } from 'vitest';
import { systemClock } from '../../src/core/time/clock.js';

const logger = { debug() {}, info() {}, warn() {}, error() {} };
const things = resource({ open: () => ({}), check: () => true });
const codeOf = (acquiring) => acquiring.catch((error) => error.code);

async function exhaustedPool() {
  const full = pool(things, { max: 1, logger });
  await full.acquire();
  return full;
}

afterEach(() => void vi.useRealTimers());

test.each([
  ['all of them', undefined],
  ['setTimeout alone', { toFake: ['setTimeout', 'clearTimeout'] }],
])('fake timers expire a lease: %s', async (_, options) => {
  vi.useFakeTimers(options as never);
  const { signal } = await leased(things, { ttlMs: 60_000, logger }).acquire();
  vi.advanceTimersByTime(59_000);
  expect(signal.aborted).toBe(false);
  vi.advanceTimersByTime(1000);
  expect(signal.reason.code).toBe('LEASE_LOST');
});

test('they time out a waiter of a pool that was made before them, to the millisecond', async () => {
  const full = await exhaustedPool();
  vi.useFakeTimers();
  const waiting = codeOf(full.acquire({ timeoutMs: 100 }));
  vi.advanceTimersByTime(99);
  expect(full.stats().waiting).toBe(1);
  vi.advanceTimersByTime(1);
  expect(await waiting).toBe('TIMEOUT');
});

test('a lease from before them is seen to be over', async () => {
  const handle = await leased(things, { ttlMs: 60_000, logger }).acquire();
  vi.useFakeTimers();
  vi.advanceTimersByTime(60_000);
  expect(handle.signal.aborted).toBe(true);
});

test("once they are restored, a shared pool's deadlines fire", async () => {
  const full = await exhaustedPool();
  vi.useFakeTimers();
  const early = codeOf(full.acquire({ timeoutMs: 5 }));
  vi.useRealTimers();
  expect(await codeOf(full.acquire({ timeoutMs: 10 }))).toBe('TIMEOUT');
  expect(await early).toBe('TIMEOUT');
});

test('a wait that began under them ends, though nothing calls the library again', async () => {
  const full = await exhaustedPool();
  vi.useFakeTimers();
  const waiting = codeOf(full.acquire({ timeoutMs: 5 }));
  vi.useRealTimers();
  expect(await waiting).toBe('TIMEOUT');
});

test('time never goes back', () => {
  const advance = () => vi.advanceTimersByTime(3_600_000);
  for (const step of [vi.useFakeTimers, advance, vi.clearAllTimers, advance, vi.useRealTimers, vi.useFakeTimers]) {
    const before = systemClock.now();
    step();
    expect(systemClock.now()).toBeGreaterThanOrEqual(before);
  }
});

test.each(['runAllTimers', 'runAllTimersAsync'])('%s ends, also with a wait that has no deadline', async (runAll) => {
  vi.useFakeTimers();
  const [checked, shared, full] = [pool(things), lazy(things, { idleTimeoutMs: 500 }), await exhaustedPool()];
  const unchecked = pool(resource({ open: () => ({}) }));
  await unchecked.use(() => {});
  await checked.use(() => {});
  await shared.use(() => {});
  const waiting = codeOf(full.acquire({ timeoutMs: Infinity }));
  await vi[runAll]();
  expect(unchecked.stats().idle).toBe(0);
  expect(full.stats().waiting).toBe(1);
  await full.close({ timeoutMs: 0 });
  expect(await waiting).toBe('CLOSED');
});
