// A quick selection. faults.soak.ts has every step for every log, and random faults on every set-up.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { openBank } from './bank.js';
import { PLAIN } from './setups.js';

let bank;
beforeAll(async () => {
  bank = await openBank(PLAIN);
}, 120_000);
afterAll(() => bank.close());

const trap = (when, step, nth = 1) => ({ when, step, nth });
const slow = { timeout: 120_000 };

describe.each(PLAIN.logs)('with the %s log, the books balance', slow, (log) => {
  test('after a pause past the timeout, in which another process aborts and forgets', async () => {
    const results = await bank.play({ fault: 'pause', log, trap: trap('before', 'decide'), forgetful: true });
    expect(results).not.toContain('committed');
  });

  test.each([trap('before', 'decide'), trap('after', 'commit')])('after SIGKILL $when $step', async (where) => {
    const results = await bank.play({ fault: 'kill', log, trap: where });
    expect(results.at(-1)).toBeUndefined();
  });
});

describe('the books balance', slow, () => {
  test.each([trap('after', 'prepare'), trap('after', 'decide')])('after SIGKILL $when $step', async (where) => {
    const results = await bank.play({ fault: 'kill', log: 'postgres', trap: where });
    expect(results.at(-1)).toBeUndefined();
  });

  for (const lose of ['dropRequest', 'dropReply']) {
    test.each([
      ['prepare', 'east', 'aborted'],
      ['prepare', 'west', 'aborted'],
      ['decision', 'east', 'committed'],
      ['commit', 'east', 'committed'],
      ['commit', 'west', 'committed'],
    ])(`after ${lose} of the %s on %s`, async (statement, on, result) => {
      const round = { fault: 'drop', log: 'postgres', on, timeoutMs: 10_000, drop: { statement, lose, after: 'cut' } };
      expect((await bank.play(round))[0]).toBe(result);
    });
  }

  test('when a decision arrives after its abort has been forgotten', async () => {
    const results = await bank.play({
      fault: 'delay',
      log: 'postgres',
      trap: trap('before', 'decide'),
      forgetful: true,
    });
    expect(results).not.toContain('committed');
  });

  test.each(['east', 'west'])('after the server of %s crashes between the decision and the commit', async (on) => {
    const round = { fault: 'crash', log: 'file', on, timeoutMs: 10_000, trap: trap('before', 'commit') };
    expect(await bank.play(round)).toContain('committed');
  });
});

describe('the audit fails', slow, () => {
  test('without the decision write', async () => {
    const round = { fault: 'kill', log: 'postgres', trap: trap('after', 'commit'), without: 'decision write' };
    await expect(bank.play(round)).rejects.toThrow('on one side only');
    await bank.reset();
  });

  test('without the abort fence', async () => {
    const round = { fault: 'pause', log: 'file', trap: trap('before', 'decide'), without: 'abort fence' };
    await expect(bank.play(round)).rejects.toThrow(/on one side only|run said TX_HEURISTIC/);
  });
});
