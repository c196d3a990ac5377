// What commit.test.ts and commit.soak.ts share: one server for a suite, and coordinators that are closed after each test.
import { coordinator, memoryLog, pool } from 'leasehold';
import { mysql, mysqlParticipant } from 'leasehold/mysql';
import { afterAll, afterEach, beforeAll } from 'vitest';
import { recordingLogger } from '../../support/fakes.js';

export const BOTH = ['a', 'b'];
export const put = (client, key) => client.query(`insert into t values ('${key}', 0)`);
export const putBoth = ({ a, b }) => Promise.all([put(a, 'a'), put(b, 'b')]);

export function useServer(startServer) {
  let owned = [];
  const db = {
    server: undefined,
    own(thing) {
      owned.unshift(thing);
      return thing;
    },
    /** A pool of one connection, on which `setUp` has been run. */
    connect({ setUp = undefined, max = 1, ...config } = {}) {
      const onOpen = async (connection) => void (setUp && (await connection.query(setUp)));
      const recipe = mysql({ uri: db.server.url, multipleStatements: true, ...config }, { onOpen });
      return db.own(pool(recipe, { max, logger: recordingLogger() }));
    },
    start({ a = mysqlParticipant(db.connect()), b = mysqlParticipant(db.connect()), ...options } = {}) {
      const defaults = { name: 'tm', log: memoryLog(), recoverEveryMs: Infinity, logger: recordingLogger() };
      return db.own(coordinator({ ...defaults, participants: { a, b }, ...options }));
    },
    keys: async () => (await db.server.query('select k from t order by k')).map((row) => row.k),
    prepared: () => db.server.query('xa recover'),
    /** Leaves `count` transactions decided in `log`, each with a prepared branch of `a` whose connection has closed. */
    async strand(log, count) {
      const cutOff = {
        ...mysqlParticipant(db.connect({ max: 8 })),
        finish: () => Promise.reject(new Error('cut off')),
      };
      const withoutCommit = async (connection, id) => {
        const branch = await cutOff.begin(connection, id);
        return { client: branch.client, prepare: () => branch.prepare(), rollback: () => branch.rollback() };
      };
      const tm = db.start({ log, a: { ...cutOff, begin: withoutCommit } });
      let next = 0;
      const worker = async () => {
        while (next++ < count) await tm.run(['a'], ({ a }, { id }) => put(a, id));
      };
      await Promise.all(Array.from({ length: 8 }, worker));
    },
  };
  beforeAll(async () => {
    db.server = await startServer();
    await db.server.query('create table t (k varchar(64) primary key, n int)');
  });
  afterEach(async () => {
    const closing = owned;
    owned = [];
    for (const thing of closing) await (thing.close ? thing.close({ timeoutMs: 500 }) : thing.stop());
    // A test that failed may have left a branch, whose locks would fail all the others.
    for (const { data, gtrid_length: length } of await db.prepared()) {
      const xid = `'${String(data).slice(0, length)}', '${String(data).slice(length)}'`;
      await db.server.query(`xa rollback ${xid}`).catch(() => {});
    }
    await db.server.query('set innodb_lock_wait_timeout = 2; delete from t');
  });
  afterAll(() => db.server.stop());
  return db;
}
