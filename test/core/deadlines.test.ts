import fc from 'fast-check';
import { pool, resource } from 'leasehold';
import { ManualClock } from 'leasehold/testing';
import { expect, test } from 'vitest';
import { Deadlines } from '../../src/core/time/deadlines.js';

test('any mix of deadlines and cancellations expires each at its time, on one timer', async () => {
  const step = fc.tuple(fc.constantFrom('add', 'add', 'add', 'cancel', 'advance'), fc.nat(100));
  const property = fc.asyncProperty(fc.array(step, { maxLength: 150, size: 'max' }), async (steps) => {
    const clock = new ManualClock();
    const deadlines = new Deadlines(clock, true);
    const all = [];
    for (const [action, n] of steps) {
      if (action === 'advance') await clock.advance(n / 10);
      else if (action === 'add') {
        const entry = { expected: [clock.now() + n], actual: [] };
        entry.deadline = deadlines.after(n, () => entry.actual.push(clock.now()));
        all.push(entry);
      } else if (all.length > 0) {
        const entry = all[n % all.length];
        deadlines.cancel(entry.deadline);
        if (entry.actual.length === 0) entry.expected = [];
      }
      expect(clock.timers).toBeLessThanOrEqual(1);
      expect(clock.keepsAlive).toBe(all.some((entry) => entry.actual.length < entry.expected.length));
    }
    await clock.advance(101);
    const rounded = (key) => all.map((entry) => entry[key].map((time) => time.toFixed(6)));
    expect(rounded('actual')).toEqual(rounded('expected'));
  });
  await fc.assert(property, { seed: 3, numRuns: 100 });
});

test('a timeout leaves stack traces as they were, also for those who hear of it', async () => {
  const clock = new ManualClock();
  const full = pool(resource({ open: () => ({}) }), { max: 1, clock });
  let stack = '';
  full.on('timedOut', () => {
    stack = new Error('heard').stack;
  });
  await full.acquire();
  const waiting = full.acquire({ timeoutMs: 5 }).catch((error) => error);
  await clock.advance(5);
  expect((await waiting).stack).toMatch(/^LeaseholdError: pool gave no value within 5 ms/);
  expect(stack).toContain('deadlines.test.ts');
});
