import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { startPostgres } from '../../examples/support/postgres-server.js';
import { run, until } from './bank-process.js';

describe('on its own server', () => {
  test('Ctrl-C during the transfers leaves nothing behind', async () => {
    const bank = run();
    await bank.reaches('1. ');
    expect(bank.files()).toHaveLength(1);
    const running = bank.interrupt();
    expect(running.filter(({ command }) => command.includes('postgres')).length).toBeGreaterThan(2);
    expect(await bank.result(running)).toEqual({ code: 130, output: expect.stringContaining('Stopped by SIGINT') });
  });

  test('Ctrl-C while the server starts leaves nothing behind', async () => {
    const bank = run();
    await until(() => bank.files().length > 0);
    expect(await bank.result(bank.interrupt())).toMatchObject({ code: 130 });
  });
});

describe("on the user's server", () => {
  let server;
  const as = (role) => Object.assign(new URL(server.urlOf('theirs')), { username: role, password: 'hunter2' }).href;
  const state = async () => [
    await server.query('select datname from pg_database order by 1'),
    await server.query('select gid from pg_prepared_xacts'),
    await server.query("select relname from pg_class where relnamespace = 'public'::regnamespace", [], 'theirs'),
  ];
  beforeAll(async () => {
    server = await startPostgres({ databases: ['theirs'], settings: { max_prepared_transactions: 0 } });
  });
  afterAll(() => server.stop());

  test('max_prepared_transactions = 0 is explained', async () => {
    expect(await run(server.url).result()).toEqual({
      code: 1,
      output: expect.stringMatching(/^\s*This server has max_prepared_transactions = 0.*restart the server.\s*$/),
    });
  });

  describe('that has prepared transactions', () => {
    beforeAll(async () => {
      await server.stop();
      server = await startPostgres({ databases: ['theirs'] });
      await server.query(
        "create role guest login password 'hunter2'; create role maker login createdb password 'hunter2'",
      );
      await server.query(
        "create table accounts (); begin; create table held (); prepare transaction 'theirs'",
        undefined,
        'theirs',
      );
    });

    test('a missing privilege is explained', async () => {
      const { code, output } = await run(as('guest')).result();
      expect([code, output]).toEqual([1, expect.stringContaining('may not create databases')]);
      expect(output).not.toContain('hunter2');
    });

    test('it works in databases of its own, and drops them', async () => {
      const before = await state();
      const { code, output } = await run(as('maker')).result();
      expect([code, output]).toEqual([0, expect.stringContaining('They add up to 50000')]);
      expect(output).not.toContain('hunter2');
      expect(await state()).toEqual(before);
    });

    test('it drops them after Ctrl-C too, with a transaction left prepared', async () => {
      const before = await state();
      const bank = run(as('maker'));
      await bank.reaches('Each has');
      const [{ datname }] = await server.query("select datname from pg_database where datname like '%_west'");
      await server.query(
        "begin; set local role maker; create table t (); prepare transaction 'left'",
        undefined,
        datname,
      );
      expect(await bank.result(bank.interrupt())).toMatchObject({ code: 130 });
      expect(await state()).toEqual(before);
    });
  });
});
