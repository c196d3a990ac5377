import { afterAll, describe, expect, onTestFinished, test } from 'vitest';
import { joiningContract } from '../adapters/orm-joining-contract.js';
import { describeMariadb } from '../support/suites.js';
import { withMariadb, withPostgres } from './support.js';

const onTypeorm = (manager) => ({
  run: (text) => manager.query(text),
  transaction: (work, isolation) =>
    manager.transaction(...(isolation ? [isolation.toUpperCase()] : []), (tx) => work(onTypeorm(tx))),
});

const BIG = '9007199254740993';
const readBig = async (source) => (await source.query(`select ${BIG} as big`))[0].big;

describeMariadb('TypeORM', () => {
  const databases = { orders: withPostgres(), billing: withMariadb() };

  describe.each(['orders', 'billing'])("on the drivers' constructors, for %s", (name) => {
    test('keeps big integers exact, has its transactions, and gets no transaction that was left open', async () => {
      const source = (await import('./guide/typeorm.js'))[name];
      await source.setOptions({ poolSize: 1 }).initialize();
      onTestFinished(() => source.destroy());
      expect(await readBig(source)).toBe(BIG);

      const careless = source.createQueryRunner();
      await careless.query('begin');
      await careless.query('insert into items values (1)');
      await careless.release();
      await source.transaction((tx) => tx.query('insert into items values (2)'));
      expect(await databases[name].stored()).toEqual([2]);
    });
  });

  describe.each([
    ['orders', () => import('./guide/typeorm-postgres.js'), () => import('./guide/shop.js')],
    ['billing', () => import('./guide/typeorm-mysql.js'), () => import('./guide/typeorm-mysql.js')],
  ])("on a coordinator's resource, for %s", (name, loadSource, load) => {
    let source;
    const open = async () => {
      source = (await loadSource())[name];
      return onTypeorm(source.manager);
    };
    joiningContract('it', databases[name], open, { streams: false, load });
    afterAll(async () => {
      const { shop, db } = await load();
      await source.destroy();
      for (const open of [shop, db]) await open.close();
    });

    test('keeps big integers exact, inside a transaction and outside', async () => {
      const { shop } = await load();
      expect(await readBig(source)).toBe(BIG);
      expect(await shop.transaction(() => readBig(source))).toBe(BIG);
    });
  });
});
