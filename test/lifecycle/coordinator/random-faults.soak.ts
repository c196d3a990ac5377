// Random faults on every set-up of setups.ts, several set-ups at a time.
//
//   SOAK_SETUP=standby-on,plain   only these set-ups
//   SOAK_FAULTS=90                how many faults, shared among the set-ups
//   SOAK_SEED=2                   other faults
//   SOAK_FROM=17                  start at this round of each set-up
//
// A seed fixes the faults and where they strike. The timing of processes and servers still varies.
import { describe, test } from 'vitest';
import { describeMariadb, describeMysql, describePgBouncer } from '../../support/suites.js';
import { openBank } from './bank.js';
import { randomRound } from './round.js';
import { SETUPS, type SetUp } from './setups.js';

const known = SETUPS.map(({ name }) => name);
const chosen = process.env.SOAK_SETUP?.split(',') ?? known;
for (const name of chosen) {
  if (!known.includes(name)) throw new Error(`SOAK_SETUP has "${name}", which is none of ${known.join(', ')}.`);
}
const SEED = Number(process.env.SOAK_SEED ?? 1);
const FROM = Number(process.env.SOAK_FROM ?? 0);
const EACH = Math.ceil(process.env.SOAK_FAULTS ? Number(process.env.SOAK_FAULTS) / chosen.length : 2000 / known.length);

const SUITES = {
  mariadb: describeMariadb,
  'mysql 5.7': describeMysql('5.7'),
  'mysql 8.4': describeMysql('8.4'),
  pgbouncer: describePgBouncer,
};

/** Gives how often each fault struck, and each result of `run` came up. */
async function soak(setUp: SetUp) {
  const [faults, transfers]: Record<string, number>[] = [{}, {}];
  const count = (tally, name) => Object.assign(tally, { [name]: (tally[name] ?? 0) + 1 });
  const list = (tally) =>
    Object.keys(tally)
      .sort()
      .map((name) => `${tally[name]} ${name}`)
      .join(', ');
  const startedAt = performance.now();
  const bank = await openBank(setUp);
  try {
    for (let done = 1; done <= EACH; done++) {
      const n = FROM + done - 1;
      const round = randomRound(setUp, SEED, n);
      const results = await bank.play(round).catch((cause) => {
        const replay = `SOAK_SETUP=${setUp.name} SOAK_SEED=${SEED} SOAK_FROM=${n} SOAK_FAULTS=1 npm run soak -- random-faults`;
        process.stdout.write(`${setUp.name}: failed: ${cause.message}\nReplay: ${replay}\n`);
        throw new Error(`${cause.message}\nReplay: ${replay}`, { cause: cause.cause ?? cause });
      });
      count(faults, round.fault);
      for (const result of results) count(transfers, result ?? 'unanswered');
      if (done % 50 !== 0 && done !== EACH) continue;
      const seconds = Math.round((performance.now() - startedAt) / 1000);
      process.stdout.write(
        `${setUp.name}: ${done} of ${EACH} faults in ${seconds} s (${list(faults)}); transfers: ${list(transfers)}\n`,
      );
    }
  } finally {
    await bank.close();
  }
  return { faults, transfers };
}

describe.concurrent(`the books balance after each of ${EACH} random faults, from seed ${SEED}`, () => {
  for (const setUp of SETUPS.filter(({ name }) => chosen.includes(name))) {
    (setUp.needs ? SUITES[setUp.needs] : describe)(`on the set-up ${setUp.name}`, () => {
      test('and transfers go on', async ({ expect }) => {
        const { transfers } = await soak(setUp);
        // In a replay of a few rounds, each fault may strike the first transfer.
        if (EACH >= 10) expect(transfers.committed).toBeGreaterThan(0);
      });
    });
  }
});
