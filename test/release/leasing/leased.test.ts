import { leased, pool, resource, unowned } from 'leasehold';
import { ManualClock } from 'leasehold/testing';
import { expect, test } from 'vitest';
import { fakes, follow, recordingLogger, sleep } from '../../support/fakes.js';

function setUp(options = {}) {
  const [clock, logger, world] = [new ManualClock(), recordingLogger(), fakes()];
  const connections = pool(world.source, { max: 1, clock, logger });
  return { clock, logger, world, connections, db: leased(connections, { ttlMs: 100, clock, logger, ...options }) };
}
const lost = expect.objectContaining({ code: 'LEASE_LOST' });

test('an expired lease closes its value instead of lending it again', async () => {
  const { db, clock, logger } = setUp();
  const first = await db.acquire();
  const abandoned = first.value;
  const second = follow(db.acquire());
  await clock.advance(99);
  expect(first.signal.aborted).toBe(false);
  await clock.advance(1);

  expect([first.signal.reason, abandoned.closes, second.value.value.id]).toEqual([lost, 1, 2]);
  expect(() => first.value).toThrow(lost);
  expect(() => first.renew()).toThrow(lost);
  await first.release();
  expect([second.value.value.closes, db.stats()]).toEqual([
    0,
    { held: 1, expired: 1, totals: { acquired: 2, released: 0, expired: 1 } },
  ]);
  expect(logger.warnings).toMatchObject([{ event: 'lease-expired' }]);
});

test.each([
  ['renew()', { renewOnUse: false }, (handle) => handle.renew()],
  ['use', {}, (handle) => handle.value],
])('%s starts the time again', async (_, options, touch) => {
  const { db, clock } = setUp(options);
  const handle = await db.acquire();
  for (let step = 0; step < 5; step++) {
    await clock.advance(60);
    touch(handle);
  }
  await clock.advance(99);
  expect(handle.signal.aborted).toBe(false);
  await clock.advance(1);
  expect(handle.signal.aborted).toBe(true);
});

test('without renewOnUse, reading the value does not', async () => {
  const { db, clock } = setUp({ renewOnUse: false });
  const handle = await db.acquire();
  await clock.advance(60);
  expect(handle.value.id).toBe(1);
  await clock.advance(40);
  expect(handle.signal.aborted).toBe(true);
});

test('the time starts when the value is granted, not when it was asked for', async () => {
  const { db, connections, clock } = setUp();
  const blocker = await connections.acquire();
  const waiter = follow(db.acquire());
  await clock.advance(500);
  await blocker.release();
  await clock.advance(99);
  expect(waiter.value.signal.aborted).toBe(false);
});

test('after a blocked event loop, the next read throws before any timer has run', async () => {
  const { db, clock } = setUp();
  const handle = await db.acquire();
  clock.block(100);
  expect(() => handle.value).toThrow(lost);
  expect(handle.signal.aborted).toBe(true);
  await expect(db.use(() => clock.block(100))).rejects.toEqual(lost);
});

test('use waits for work that outlives its lease, then rejects, unless the work has its own error', async () => {
  const { db, clock } = setUp();
  const slow = follow(db.use(() => sleep(clock, 300)));
  const failing = follow(db.use(() => sleep(clock, 300).then(() => Promise.reject('mine'))));
  await clock.advance(299);
  expect(slow.state).toBe('pending');
  await clock.advance(101);
  expect([slow.error, failing.error]).toEqual([lost, 'mine']);
});

test('a released lease does not expire, and cannot be renewed', async () => {
  const { db, clock, world } = setUp();
  const handle = await db.acquire();
  await handle.release();
  await clock.advance(1000);
  expect([handle.signal.aborted, world.open.length]).toEqual([false, 1]);
  expect(() => handle.renew()).toThrow(expect.objectContaining({ code: 'RELEASED' }));
});

test("closing over a shared pool takes its waiters out of that pool's queue", async () => {
  const { connections, clock } = setUp();
  const db = leased(unowned(connections), { ttlMs: 100, clock });
  await connections.acquire();
  const waiter = follow(db.acquire());
  await db.close();
  expect([waiter.error.code, connections.stats().waiting]).toEqual(['CLOSED', 0]);
});

function record(db) {
  const events = [];
  for (const name of ['acquired', 'released', 'expired']) db.on(name, (event) => events.push({ name, ...event }));
  return events;
}

test.each([
  ['a pool', (connections) => connections],
  ["a user's own strategy", (connections) => ({ acquire: (options) => connections.acquire(options), close() {} })],
])('over %s, each acquired is followed by released or expired, and totals count them', async (_, wrap) => {
  const { connections, clock, logger } = setUp();
  const db = leased(wrap(connections), { ttlMs: 100, clock, logger });
  const events = record(db);
  const first = await db.acquire();
  const second = follow(db.acquire());
  await clock.advance(30);
  await first.release();
  await clock.advance(0);
  await clock.advance(100);
  await second.value.release();
  await (await db.acquire()).discard();

  expect(events).toEqual([
    { name: 'acquired', waitMs: 0 },
    { name: 'released', heldMs: 30 },
    { name: 'acquired', waitMs: 30 },
    { name: 'expired', heldMs: 100, error: lost },
    { name: 'acquired', waitMs: 0 },
    { name: 'released', heldMs: 0 },
  ]);
  expect(db.stats()).toEqual({ held: 0, expired: 1, totals: { acquired: 3, released: 2, expired: 1 } });
});

test('a handle that a close deadline takes counts as released', async () => {
  const { db, clock } = setUp();
  await db.acquire();
  const events = record(db);
  void db.close({ timeoutMs: 50 });
  await clock.advance(200);
  expect(events).toEqual([{ name: 'released', heldMs: 50 }]);
  expect(db.stats().held).toBe(0);
});

test('a listener that throws is logged, and one that has unsubscribed is not called', async () => {
  const { db, logger } = setUp();
  const unsubscribe = db.on('acquired', () => {
    throw new Error('mine');
  });
  expect(await db.use(({ id }) => id)).toBe(1);
  unsubscribe();
  await db.use(() => {});
  expect(logger.warnings).toMatchObject([{ event: 'hook-failed' }]);
  expect(() => db.on('lost', () => {})).toThrow(expect.objectContaining({ code: 'INVALID_OPTION' }));
});

test('ttlMs has no default', () => {
  const source = resource({ open: () => 1 });
  expect(() => leased(source)).toThrow('leased: ttlMs is undefined, but it must be a number of milliseconds above 0.');
  expect(() => leased(source, { ttlMs: 0 })).toThrow('ttlMs is 0');
});

test.each(['expiry', 'a close deadline'])('a pool that looks for leaks names a holder whom %s ends', async (how) => {
  const common = { clock: new ManualClock(), logger: recordingLogger() };
  const db = leased(pool(fakes().source, { leakAfterMs: 60_000, ...common }), { ttlMs: 100, ...common });
  const culprit = () => db.acquire();
  await culprit();
  if (how !== 'expiry') void db.close({ timeoutMs: 50 });
  await common.clock.advance(100);
  expect(common.logger.warnings.filter(({ event }) => event === 'leaked')).toMatchObject([
    { heldMs: how === 'expiry' ? 100 : 50, stack: expect.stringContaining('culprit') },
  ]);
});
