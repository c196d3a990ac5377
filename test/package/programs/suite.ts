// A user's suite. Jest runs it as it is through ts-jest, and with its defaults once the types are stripped.
import { readFile } from 'node:fs/promises';
import { LeaseholdError, leased, pool, resource } from 'leasehold';
import { ResourceContainer, token } from 'leasehold/container';
import { pgPool, postgres } from 'leasehold/postgres';
import { ManualClock } from 'leasehold/testing';

const logger = { debug() {}, info() {}, warn: jest.fn(), error() {} };
const things = resource({ open: () => ({}) });
const shared = pool(things, { max: 1, logger });

afterEach(() => void jest.useRealTimers());
afterAll(() => shared.close());

test('a query', async () => {
  const db = pgPool(pool(postgres(String(process.env.POSTGRES_URL))));
  expect((await db.query('select 1 as one')).rows).toEqual([{ one: 1 }]);
  await db.end();
});

test('the container', async () => {
  const Answer = token<number>('answer');
  const app = new ResourceContainer().provide(Answer, [], () => 42);
  await app.start();
  expect(app.get(Answer)).toBe(42);
  await app.close();
});

test("Node's own errors are read as errors", async () => {
  const failing = resource({ open: () => ({}), close: () => readFile('absent') }, { logger });
  await failing.use(() => {});
  expect(logger.warn.mock.lastCall[0].err.code).toBe('ENOENT');
});

test('fake timers expire a lease', async () => {
  jest.useFakeTimers();
  const { signal } = await leased(things, { ttlMs: 60_000, logger }).acquire();
  jest.advanceTimersByTime(59_999);
  expect(signal.aborted).toBe(false);
  jest.advanceTimersByTime(1);
  expect(signal.reason).toBeInstanceOf(LeaseholdError);
});

test('runAllTimers ends, and deadlines fire after the timers are restored', async () => {
  jest.useFakeTimers();
  const held = await shared.acquire();
  const waits = [Infinity, 1000].map((timeoutMs) => shared.acquire({ timeoutMs }));
  jest.runAllTimers();
  await expect(waits[1]).rejects.toMatchObject({ code: 'TIMEOUT' });
  const early = shared.acquire({ timeoutMs: 1 }).catch((error: LeaseholdError) => error.code);
  jest.useRealTimers();
  await expect(shared.acquire({ timeoutMs: 20 })).rejects.toMatchObject({ code: 'TIMEOUT' });
  expect(await early).toBe('TIMEOUT');
  await held.release();
  await (await waits[0])?.release();
});

test('a ManualClock works beside fake timers', async () => {
  jest.useFakeTimers();
  const clock = new ManualClock();
  const { signal } = await leased(things, { ttlMs: 100, clock, logger }).acquire();
  await clock.advance(100);
  expect(signal.aborted).toBe(true);
});
