import { once } from 'node:events';
import { ManualClock } from 'leasehold/testing';
import { expect, onTestFinished, test } from 'vitest';
import { runJob, workerPool } from './guide/workers.js';

const script = (code) =>
  new URL(`data:text/javascript,${encodeURIComponent(`import { parentPort } from 'node:worker_threads'; ${code}`)}`);
const doubler = script(`
  parentPort.on('message', (job) => {
    while (job === 'hang');
    if (job === 'exit') process.exit(1);
    if (job === 'throw') throw new Error('crashed');
    parentPort.postMessage(job * 2);
  });
  parentPort.postMessage('ready');`);
const neverReady = script("parentPort.on('message', () => {})");
const { signal } = new AbortController();
const logger = { debug() {}, info() {}, warn() {}, error() {} };

function open(file, options) {
  const workers = workerPool(file, { logger, ...options });
  onTestFinished(() => workers.close());
  return workers;
}
const nextWorker = async () => (await once(process, 'worker'))[0];

test('many jobs share few threads', async () => {
  const workers = open(doubler, { max: 2 });
  expect(await Promise.all([1, 2, 3, 4, 5].map((job) => runJob(workers, job, signal)))).toEqual([2, 4, 6, 8, 10]);
  expect(workers.stats().totals.opened).toBeLessThanOrEqual(2);
});

test.each(['exit', 'throw'])('a thread that dies by %s fails its job, and is replaced', async (job) => {
  const workers = open(doubler, { max: 1 });
  await expect(runJob(workers, job, signal)).rejects.toThrow();
  expect(await runJob(workers, 1, signal)).toBe(2);
});

test('an aborted job ends its thread', async () => {
  const workers = open(doubler, { max: 1 });
  const worker = await workers.use((value) => value);
  await expect(runJob(workers, 'hang', AbortSignal.timeout(50))).rejects.toMatchObject({ name: 'AbortError' });
  expect(worker.threadId).toBe(-1);
  expect(await runJob(workers, 1, signal)).toBe(2);
});

test.each([
  ['its timeout', (_workers, clock) => clock.advance(1001)],
  ['the close of the pool', (workers) => workers.close()],
])('a thread whose open is aborted by %s is ended', async (_, abort) => {
  const clock = new ManualClock();
  const workers = open(neverReady, { max: 1, openTimeoutMs: 1000, acquireTimeoutMs: 1000, clock });
  const started = nextWorker();
  const refused = expect(workers.acquire()).rejects.toThrow();
  const exited = once(await started, 'exit');
  await abort(workers, clock);
  await refused;
  expect(await exited).toEqual([expect.any(Number)]);
});
