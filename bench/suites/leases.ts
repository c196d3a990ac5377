import { type Figures, rate, type Suite } from '../harness.js';
import { type Locker, lockers, startStore } from '../lockers.js';

const loads: Record<string, { permits: number; callers: number }> = {
  'lock, 1 caller': { permits: 1, callers: 1 },
  'lock, 16 callers on their own keys': { permits: 1, callers: 16 },
  'semaphore, 1 caller': { permits: 4, callers: 1 },
};

const contender =
  (connect: (url: string) => Promise<Locker>) =>
  async (load: string, url: string, scale: number): Promise<Figures> => {
    const { permits, callers } = loads[load] as { permits: number; callers: number };
    const locker = await connect(url);
    const free = Array.from({ length: callers }, (_, n) => `${process.pid}:${n}`);
    const perSecond = await rate(callers, { warmUpMs: 3000, durationMs: 2000, scale }, async () => {
      const key = free.pop() as string;
      await (await locker(key, permits)).release();
      free.push(key);
    });
    return { rate: perSecond };
  };

export const suite: Suite<string> = {
  title: 'Acquire and release of a free key on Redis, over one connection',
  metrics: [{ name: 'rate', unit: 'per second', better: 'higher' }],
  loads: Object.keys(loads),
  contenders: Object.fromEntries(Object.entries(lockers).map(([name, connect]) => [name, contender(connect)])),
  targets: [{ contender: 'leasehold', against: ['redis-semaphore'], atLeast: 0.9 }],
  setUp: startStore,
};
