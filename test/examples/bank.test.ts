import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdirSync, mkdtempSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { Ledger } from '../../examples/bank/ledger.js';
import { startPostgres } from '../../examples/support/postgres-server.js';

vi.setConfig({ testTimeout: 180_000 });
const root = fileURLToPath(new URL('../..', import.meta.url));
const until = (condition) => vi.waitUntil(condition, { timeout: 150_000, interval: 10 });

/** Every live process. */
function processes() {
  const { stdout } = spawnSync('ps', ['-A', '-ww', '-o', 'stat=,pid=,ppid=,pgid=,args='], { encoding: 'utf8' });
  const rows = stdout
    .trim()
    .split('\n')
    .map((line) => line.trim().split(/\s+/));
  return rows
    .filter(([state]) => !state.startsWith('Z'))
    .map(([, pid, parent, group, ...command]) => ({ pid, parent, group, command: command.join(' ') }));
}

/** Runs the example as the leader of a process group, as a shell does, with a temporary folder of its own. */
function run(url = '') {
  const folder = mkdtempSync(join(tmpdir(), 'bank-'));
  chmodSync(folder, 0o777);
  // Without the loader's cache, each run would compile the library anew.
  const cache = `tsx-${process.geteuid()}`;
  mkdirSync(join(tmpdir(), cache), { recursive: true });
  symlinkSync(join(tmpdir(), cache), join(folder, cache));
  const child = spawn(process.execPath, ['--import', 'tsx', 'examples/bank/main.ts'], {
    cwd: root,
    env: { ...process.env, BANK_URL: url, TMPDIR: folder },
    detached: true,
  });
  onTestFinished(() => {
    child.kill('SIGKILL');
    rmSync(folder, { recursive: true, force: true });
  });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk) => {
      output += chunk;
    });
  }
  // All but the loader's cache of compiled files.
  const files = () => readdirSync(folder).filter((name) => !name.startsWith('tsx-'));
  const ours = () => processes().filter(({ group, command }) => +group === child.pid || command.includes(folder));
  const ended = once(child, 'close');

  return {
    files,
    reaches: (text) => until(() => output.includes(text)),
    /** Ctrl-C. npm passes it on, so the program gets it twice. Gives the processes that were running. */
    interrupt() {
      const direct = ours();
      const running = processes().filter((p) => direct.some(({ pid }) => pid === p.pid || pid === p.parent));
      process.kill(-child.pid, 'SIGINT');
      child.kill('SIGINT');
      return running;
    },
    async result(running = []) {
      const [code] = await ended;
      const alive = processes().filter((p) => running.some(({ pid }) => pid === p.pid));
      // The loader's compiler ends by itself, a moment after its parent.
      const left = [...ours(), ...alive].filter(({ command }) => !command.includes('esbuild'));
      expect({ processes: left, files: files() }).toEqual({ processes: [], files: [] });
      return { code, output };
    },
  };
}

describe('on its own server', () => {
  test('the bank tells its story, adds up, and leaves nothing behind', async () => {
    const { code, output } = await run().result();
    expect(output).toContain('190 committed, 10 rolled back');
    expect(output).toContain('took back a value whose lease');
    expect(output).toContain('It died of SIGKILL, and left 2 prepared branches');
    expect(output).toContain('committed 1 transaction');
    const balances = output.match(/^ {3}(east|west) .*/gm).flatMap((row) => row.match(/\d+/g).map(Number));
    expect([balances.length, balances.reduce((a, b) => a + b), code]).toEqual([10, 50_000, 0]);
  });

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

test('the audit fails on lost money, and on a transfer that was lost whole', () => {
  const untouched = Array(5).fill(5000);
  const ledger = new Ledger();
  ledger.record({ east: 1, west: 1, amount: 10 });
  expect(() => ledger.verify({ east: untouched.with(0, 4990), west: untouched })).toThrow('add up to 49990');
  expect(() => ledger.verify({ east: untouched, west: untouched })).toThrow('in the east has 5000, not 4990');
});
