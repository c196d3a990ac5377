// A fault at every step of the protocol, on the plain set-up. random-faults.soak.ts has the other set-ups.
import { afterAll, beforeAll, describe, test } from 'vitest';
import { openBank } from './bank.js';
import { STEPS } from './round.js';
import { PLAIN } from './setups.js';

let bank;
beforeAll(async () => {
  bank = await openBank(PLAIN);
});
afterAll(() => bank.close());

const TRAPS = STEPS.flatMap((step) =>
  (['begin', 'prepare', 'commit'].includes(step) ? [1, 2] : [1]).flatMap((nth) =>
    (['before', 'after'] as const).map((when) => ({ step, when, nth })),
  ),
);

describe.each(PLAIN.logs)('with the %s log, the books balance', (log) => {
  test.each(TRAPS)('after SIGKILL $when $step number $nth', (trap) => bank.play({ fault: 'kill', log, trap }));
});

describe.each(['east', 'west'])('the books balance after the server of %s crashes', (on) => {
  test.each(STEPS)('before %s', (step) =>
    bank.play({ fault: 'crash', log: 'postgres', on, trap: { step, when: 'before', nth: 1 } }),
  );
});
