// What the tests of commits on PostgreSQL share. All that they make is closed after each test.
import { coordinator, memoryLog, pool } from 'leasehold';
import { postgres, postgresParticipant } from 'leasehold/postgres';
import { afterEach } from 'vitest';
import { recordingLogger } from '../../support/fakes.js';

export const BOTH = ['a', 'b'];
export const TABLE = 'create table t (k text primary key, n int)';
export const put = (client, key) => client.query('insert into t values ($1, 0)', [key]);
export const putEach = async (clients, { id }) => {
  for (const [name, client] of Object.entries(clients)) await put(client, name);
  return id;
};
export const keysOn = async (server, database?) =>
  (await server.query('select k from t order by k', [], database)).map((row) => row.k);
export const preparedOn = async (server) =>
  (await server.query('select gid from pg_prepared_xacts')).map((row) => row.gid);
export const failure = (promise) =>
  promise.then(
    () => Promise.reject(new Error('It resolved.')),
    (error) => error,
  );
/** A participant whose prepared branches stay as they are. */
export const neverFinishing = (participant) => ({ ...participant, finish: () => Promise.reject(new Error('cut off')) });

export function fixtures() {
  let owned = [];
  afterEach(async () => {
    for (const thing of owned) await thing.close({ timeoutMs: 500 });
    owned = [];
  });
  const own = (thing) => {
    owned.unshift(thing);
    return thing;
  };
  const connect = (config, options = {}) => own(pool(postgres(config), { logger: recordingLogger(), ...options }));
  return {
    connect,
    participant: (config, options = {}) => postgresParticipant(connect(config), options),
    start: (participants, options = {}) =>
      own(
        coordinator({
          name: 'tm',
          log: memoryLog(),
          recoverEveryMs: Infinity,
          logger: recordingLogger(),
          participants,
          ...options,
        }),
      ),
  };
}
