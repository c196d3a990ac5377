import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { type Pool, type PoolOptions, pool, resource } from 'leasehold';

export function workerPool(file: URL, options?: PoolOptions<Worker>): Pool<Worker> {
  const workers = resource({
    async open({ signal }) {
      const worker = new Worker(file);
      try {
        await once(worker, 'message', { signal });
        return worker;
      } catch (error) {
        // `close` is called only for what `open` returns.
        await worker.terminate();
        throw error;
      }
    },
    close: (worker) => worker.terminate(),
    watch: (worker, broken) => worker.on('error', broken).on('exit', broken),
  });
  return pool(workers, options);
}

export async function runJob(workers: Pool<Worker>, job: unknown, signal: AbortSignal): Promise<unknown> {
  await using handle = await workers.acquire({ signal });
  handle.value.postMessage(job);
  try {
    const [result] = await once(handle.value, 'message', { signal: AbortSignal.any([signal, handle.signal]) });
    return result;
  } catch (error) {
    // It may still be working, and its answer would reach the next caller.
    await handle.discard(error);
    throw error;
  }
}
