import { getEventListeners } from 'node:events';
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { cache, gated, lazy, leased, pool, resource } from 'leasehold';
import { expect, test } from 'vitest';
import { ignore } from '../src/core/support/async.js';
import { systemClock } from '../src/core/time/clock.js';

const OPERATIONS = Number(process.env.OPERATIONS ?? 10_000_000);

/** The real clock, with a count of the timers that are set. */
function countingClock() {
  const timers = new Set();
  const setTimer = (callback, delayMs) => {
    const timer = systemClock.setTimer(() => timers.delete(timer) && callback(), delayMs);
    timers.add(timer);
    return { keepAlive: timer.keepAlive, cancel: () => timers.delete(timer) && timer.cancel() };
  };
  return { now: systemClock.now, setTimer, timers };
}

test('ten million mixed operations leave a flat heap, and no timer or listener', async () => {
  let seed = 5;
  const random = (below) => {
    seed = (Math.imul(seed, 1664525) + 1013904223) >>> 0;
    return Math.floor((seed / 2 ** 32) * below);
  };
  const counts = { opened: 0, closed: 0, closedTwice: 0, aborted: 0, abandoned: 0, BROKEN: 0, TIMEOUT: 0 };
  const things = resource({
    open: async () => ({ id: counts.opened++, closed: false, break: ignore }),
    close(thing) {
      counts[thing.closed ? 'closedTwice' : 'closed']++;
      thing.closed = true;
    },
    check: async () => random(20) > 0,
    reset: () => (random(50) === 0 ? nextTurn() : undefined),
    watch(thing, broken) {
      thing.break = broken;
    },
  });
  const clock = countingClock();
  const common = { clock, logger: { debug: ignore, info: ignore, warn: ignore, error: ignore } };
  const budget = pool(resource({ open: () => 'permit' }), { max: 12, ...common });
  const connections = pool(gated(things, budget, common), { min: 2, max: 10, maxLifetimeMs: 200, ...common });
  const keyed = cache(() => things, { max: 30, ttlMs: 100, idleTimeoutMs: 30, ...common });
  const leases = [connections, lazy(things, { idleTimeoutMs: 1, ...common }), keyed.at('hot')].map((inner) =>
    leased(inner, { ttlMs: 5, ...common }),
  );
  const lasting = new AbortController();

  async function operate() {
    const kind = random(1000);
    const mine = kind < 20 ? new AbortController() : undefined;
    const options = { signal: (mine ?? lasting).signal, timeoutMs: kind < 40 ? random(2) : 5000 };
    const target = random(5);
    const acquiring =
      target < 3
        ? leases[target].acquire(options)
        : target < 4
          ? connections.acquire(options)
          : keyed.acquire(random(60), options);
    mine?.abort('aborted');
    const handle = await acquiring;
    if (kind === 999 && target < 3) return void counts.abandoned++;
    try {
      if (kind === 998) handle.value.break('fault');
      if (kind > 950) await nextTurn();
      if (handle.value.closed) throw new Error('A closed value was lent.');
    } finally {
      await (kind === 997 ? handle.discard() : handle.release());
    }
  }

  const heap = [];
  let done = 0;
  const caller = async () => {
    while (done < OPERATIONS) {
      if (++done % (OPERATIONS / 10) === 0) heap.push(globalThis.gc() ?? process.memoryUsage().heapUsed);
      await operate().catch((error) => {
        const outcome = error.code ?? error;
        if (typeof outcome !== 'string') throw error;
        counts[outcome] = (counts[outcome] ?? 0) + 1;
      });
    }
  };
  await Promise.all(Array.from({ length: 100 }, caller));
  await sleep(20);
  const expired = leases.reduce((sum, each) => sum + each.stats().expired, 0);
  for (const each of [...leases, keyed, budget]) await each.close();

  console.log({ ...counts, expired, heapMB: heap.map((bytes) => (bytes / 1e6).toFixed(1)).join(' ') });
  expect(Math.min(counts.aborted, counts.BROKEN, counts.TIMEOUT, counts.abandoned)).toBeGreaterThan(100);
  expect(expired).toBeGreaterThanOrEqual(counts.abandoned / 2);
  expect([counts.closed, counts.closedTwice]).toEqual([counts.opened, 0]);
  expect(Math.max(...heap) - heap[0]).toBeLessThan(2e6);
  expect([clock.timers.size, getEventListeners(lasting.signal, 'abort').length]).toEqual([0, 0]);
});
