// The participant on MariaDB and MySQL 5.7 with a binary log, as in production. MySQL 8.4 is in commit.soak.ts.
import { expect, test } from 'vitest';
import { startMariadb } from '../../support/mariadb-server.js';
import { startMysql } from '../../support/mysql-server.js';
import { describeMariadb, describeMysql } from '../../support/suites.js';
import { onAnyServer, onMysql, xidOfA } from './commit-cases.js';
import { BOTH, putBoth, useServer } from './commit-support.js';

describeMariadb('on MariaDB', () => {
  const db = useServer(() => startMariadb({ binlog: true }));
  onAnyServer(db, 'MariaDB');

  test('a commit through EXECUTE IMMEDIATE is reported', async () => {
    const run = db.start().run(BOTH, async (clients, { id }) => {
      await putBoth(clients);
      await clients.a.query(`execute immediate "xa end ${xidOfA(id)}"`);
      await clients.a.query(`execute immediate "xa commit ${xidOfA(id)} one phase"`);
    });
    await expect(run).rejects.toMatchObject({ code: 'TX_HEURISTIC' });
    expect(await db.keys()).toEqual(['a']);
  });
});

describeMysql('5.7')('on MySQL 5.7', () => {
  const db = useServer(() => startMysql({ version: '5.7', binlog: true }));
  onMysql(db, '5.7');
});
