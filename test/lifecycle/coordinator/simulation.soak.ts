// The long searches of the simulation. simulation.test.ts has the short ones, and replays a schedule that fails here.
//
//   SOAK_SEED=100001   the first seed, for other schedules
import { expect, test } from 'vitest';
import { SETUPS } from './simulation/schedules.js';
import { ANY, joiningSeeds, placements, seeds, verify } from './simulation/search.js';

const FIRST_SEED = Number(process.env.SOAK_SEED ?? 1);
const BLOCK = 10_000;

test.each(Object.keys(SETUPS))('no placement of up to two faults breaks a promise on %s', async (setup) => {
  const count = await verify(placements(setup, [ANY, ANY]));
  console.log(`${setup}: ${count} schedules`);
  expect(count).toBeGreaterThan(SETUPS[setup].hasLog === false ? 100 : 1000);
});

const blocks = Array.from({ length: 10 }, (_, n) => FIRST_SEED + n * BLOCK);

test.each(blocks)(`none of ${BLOCK} seeded schedules breaks a promise, from seed %i`, async (first) => {
  expect(await verify(seeds(first, BLOCK))).toBe(BLOCK);
});

test.each(blocks)(`none of ${BLOCK} seeded schedules with joining breaks a promise, from seed %i`, async (first) => {
  expect(await verify(joiningSeeds(first, BLOCK))).toBe(BLOCK);
});
