import { memoryLog } from 'leasehold';
import { expect, test } from 'vitest';
import { startPostgres } from '../../../examples/support/postgres-server.js';
import { BOTH, fixtures, keysOn, preparedOn, put, TABLE } from './commit-support.js';

const { participant, start } = fixtures();

test('16,000 prepared branches are recovered in one pass', async () => {
  await using server = await startPostgres({ settings: { max_prepared_transactions: 16_100 } });
  await server.query(TABLE);
  const log = memoryLog();
  const [a, b] = [participant(server.url), participant(server.url)];
  // It answers "busy", so that its connections are kept.
  const stranding = start(
    {
      a: { ...a, finishOn: a.resource, finish: async () => 'busy' },
      b: { ...b, finishOn: b.resource, finish: async () => 'busy' },
    },
    { log },
  );
  const caller = async () => {
    for (let n = 0; n < 1000; n++) {
      await stranding.run(BOTH, ({ a, b }, { id }) => Promise.all([put(a, `${id}a`), put(b, `${id}b`)]));
    }
  };
  await Promise.all(Array.from({ length: 8 }, caller));
  expect(await preparedOn(server)).toHaveLength(16_000);

  expect((await start({ a, b }, { log }).recover()).committed).toHaveLength(8000);
  expect(await keysOn(server)).toHaveLength(16_000);
});
