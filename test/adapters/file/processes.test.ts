import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { cpSync, mkdtempSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { fileLog } from 'leasehold/file';
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';

const NO_ROOM = /File too large|size limit/;

let folder;
let children = [];
beforeAll(async () => {
  folder = mkdtempSync(join(tmpdir(), 'leasehold-log-'));
  const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url));
  symlinkSync(pathOf('../../../node_modules'), join(folder, 'node_modules'), 'junction');
  const outfile = join(folder, 'writer.mjs');
  await build({ entryPoints: [pathOf('writer.ts')], outfile, bundle: true, format: 'esm', packages: 'external' });
});
afterEach(async () => {
  for (const { child } of children) child.kill('SIGKILL');
  await Promise.all(children.map(({ exited }) => exited));
  children = [];
});
afterAll(() => rmSync(folder, { recursive: true, force: true }));

function startWriter(name) {
  const child = spawn(process.execPath, [join(folder, 'writer.mjs'), join(folder, name)], {
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
  });
  const exited = new Promise((resolve) => child.once('exit', resolve));
  children.push({ child, exited });
  const callAll = (calls) =>
    new Promise((resolve, reject) => {
      child.once('message', resolve).send(calls);
      exited.then((code) => reject(new Error(`The process ended with code ${code}.`)));
    });
  return {
    callAll,
    call: async (...call) => (await callAll([call]))[0],
    /** As `ulimit -f`, but in bytes and for a process that is running. */
    limitFiles: (size) => execFileSync('prlimit', [`--pid=${child.pid}`, `--fsize=${size}:`]),
    close() {
      child.disconnect();
      return exited;
    },
  };
}

const record = (id, length = 2) => ({ id, deadline: 10, decision: 'commit', detail: 'x'.repeat(length) });

const hasPrlimit = spawnSync('prlimit', ['--version']).status === 0;
if (!hasPrlimit) process.stderr.write('Skipping "without room to write": prlimit (util-linux) is not installed.\n');

describe.runIf(hasPrlimit || (process.env.CI && process.platform === 'linux'))('without room to write', () => {
  test('each method that writes rejects with the cause, and works once there is room', async () => {
    const writer = startWriter('methods');
    await writer.call('decide', [record('a')]);
    for (const call of [
      ['decide', [record('b')]],
      ['finish', ['a']],
      ['forget', 10],
    ]) {
      writer.limitFiles(8192);
      expect((await writer.call(...call)).error).toMatch('File too large');
      expect((await writer.call('read', ['a'])).value).toEqual(['commit']);
      writer.limitFiles('unlimited');
      expect((await writer.call(...call)).error).toBeUndefined();
    }
    expect((await writer.call('read', ['a', 'b'])).value).toEqual([null, 'commit']);
    expect(await writer.close()).toBe(0);
  });

  test.each([0, 12, 16, 24, 32])('the first open rejects with %i KB, and works once there is room', async (size) => {
    const writer = startWriter(`first-${size}`);
    writer.limitFiles(size * 1024);
    expect((await writer.call('open')).error).toMatch(NO_ROOM);
    writer.limitFiles('unlimited');
    expect((await writer.call('open')).value).toMatchObject({ fence: 0 });
    expect((await writer.call('decide', [record('a')])).value).toEqual(['commit']);
  });

  test('of many calls at once, exactly those that were answered are stored', async () => {
    const writer = startWriter('many');
    writer.limitFiles(256 * 1024);
    // Each is asked for twice, since a repeated call is answered from what the first one wrote.
    const records = Array.from({ length: 600 }, (_, n) => record(`r${n >> 1}`, (n >> 1) % 20 === 9 ? 300_000 : 900));
    const answers = [];
    for (let from = 0; from < records.length; from += 12) {
      answers.push(...(await writer.callAll(records.slice(from, from + 12).map((one) => ['decide', [one]]))));
    }
    expect(await writer.close()).toBe(0);

    const answered = new Set(records.filter((_, n) => answers[n].value?.[0] === 'commit').map(({ id }) => id));
    const errors = answers.flatMap(({ error }) => error ?? []);
    await using log = fileLog(join(folder, 'many'));
    expect(new Set((await log.unfinished()).map(({ id }) => id))).toEqual(answered);
    expect(answered.size).toBeGreaterThan(10);
    expect(errors.length).toBeGreaterThan(10);
    expect(errors.filter((error) => !NO_ROOM.test(error))).toEqual([]);
  });
});

test('processes that start at once agree on a new log, and on a copy of it', async () => {
  async function identitiesOf(...names) {
    const writers = names.map(startWriter);
    const answers = await Promise.all(writers.map((writer) => writer.call('open')));
    await Promise.all(writers.map((writer) => writer.close()));
    return [...new Set(answers.map(({ value }) => value.identity))];
  }
  const originals = await identitiesOf('new', 'new', 'new', 'new');
  cpSync(join(folder, 'new'), join(folder, 'copy'), { recursive: true });
  const copies = await identitiesOf('copy', 'copy', 'copy', 'copy');
  expect(originals).toHaveLength(1);
  expect(copies).toHaveLength(1);
  expect(copies).not.toEqual(originals);
  expect(readdirSync(join(folder, 'copy')).sort()).toEqual(['data.mdb', 'home.json', 'lock.mdb']);
});
