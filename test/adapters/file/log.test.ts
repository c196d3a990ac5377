import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileLog } from 'leasehold/file';
import { checkTransactionLog } from 'leasehold/testing';
import { open } from 'lmdb';
import { afterEach, beforeEach, describe, expect, test } from 'vitest';
import { checkRetention } from '../retention-contract.js';

let folder;
let logs;
const logIn = (...path) => logs[logs.push(fileLog(join(folder, ...path))) - 1];
beforeEach(() => {
  folder = mkdtempSync(join(tmpdir(), 'leasehold-log-'));
  logs = [];
});
afterEach(async () => {
  await Promise.all(logs.map((log) => log.close()));
  rmSync(folder, { recursive: true, force: true });
});

const commit = { id: 'x', deadline: 10, decision: 'commit', detail: '[]' };

test('it keeps the contract, in a folder that it makes', () => checkTransactionLog(() => logIn('ä b', 'log.d')));

test('it leaves the finished records that it is asked to', () => checkRetention(logIn()));

test('its identity, fence and records are there after it is opened again', async () => {
  const first = logIn();
  const { identity } = await first.open();
  await first.decide([commit]);
  await first.forget(20);
  await first.close();
  await expect(first.read(['x'])).rejects.toMatchObject({ code: 'CLOSED' });
  const second = logIn();
  expect(await second.open()).toMatchObject({ identity, fence: 20 });
  expect(await second.unfinished()).toEqual([commit]);
});

test('it takes no decision once its files are deleted', async () => {
  const log = logIn('log');
  await log.open();
  rmSync(join(folder, 'log'), { recursive: true });
  await expect(log.decide([commit])).rejects.toMatchObject({ code: 'LOG_REPLACED' });
});

test('a newer format is refused', async () => {
  const root = open({ path: folder, encoding: 'json' });
  await root.openDB({ name: 'meta' }).put('header', { format: 2 });
  await root.close();
  await expect(logIn().open()).rejects.toThrow('has format 2');
});

test('a failure to open is not remembered', async () => {
  writeFileSync(join(folder, 'log'), '');
  const log = logIn('log');
  await expect(log.open()).rejects.toThrow('EEXIST');
  rmSync(join(folder, 'log'));
  expect((await log.open()).fence).toBe(0);
});

const READ_ONLY = { readOnly: true };
const at = (...path) => join(folder, ...path);
const copy = (from, to) => cpSync(at(from), at(to), { recursive: true });

/** Opens a log and closes it again. */
async function stateOf(name, call) {
  await using log = fileLog(at(name));
  return await log.open(undefined, call);
}

/** A log as it was written before there was a home file. */
async function writeOldLog(name) {
  const root = open({ path: at(name), encoding: 'json', overlappingSync: false });
  await root.openDB({ name: 'meta' }).put('header', { format: 1, identity: 'old', fence: 5 });
  await root.openDB({ name: 'decisions' }).put('x', 'commit');
  await root.openDB({ name: 'unfinished' }).put('x', commit);
  root.openDB({ name: 'finished' });
  await root.close();
}

describe('with readOnly', () => {
  test('no folder is made, and an ordinary open works afterwards', async () => {
    const log = logIn('a', 'log');
    await expect(log.open(undefined, READ_ONLY)).rejects.toMatchObject({ code: 'LOG_MISSING' });
    expect(readdirSync(folder)).toEqual([]);
    expect((await log.open()).fence).toBe(0);
  });

  test('an empty folder stays empty', async () => {
    await expect(logIn().open(undefined, READ_ONLY)).rejects.toMatchObject({ code: 'LOG_MISSING' });
    expect(readdirSync(folder)).toEqual([]);
  });

  test('LMDB files without a log are left as they are', async () => {
    await open({ path: folder, overlappingSync: false }).close();
    const before = readFileSync(at('data.mdb'));
    await expect(logIn().open(undefined, READ_ONLY)).rejects.toMatchObject({ code: 'LOG_MISSING' });
    expect(readFileSync(at('data.mdb')).equals(before)).toBe(true);
  });

  test('an ordinary open at the same time still creates the log', async () => {
    const log = logIn('log');
    const [, ordinary] = await Promise.allSettled([log.open(undefined, READ_ONLY), log.open()]);
    expect(ordinary.value).toMatchObject({ fence: 0 });
  });

  test('an existing log works, and gets its home file only from an ordinary open', async () => {
    await writeOldLog('log');
    const log = logIn('log');
    expect(await log.open(undefined, READ_ONLY)).toMatchObject({ identity: 'old', fence: 5 });
    expect(await log.unfinished()).toEqual([commit]);
    expect(await log.decide([{ ...commit, id: 'y' }])).toEqual(['commit']);
    expect(existsSync(at('log', 'home.json'))).toBe(false);
    expect((await log.open()).identity).toBe('old');
    expect(existsSync(at('log', 'home.json'))).toBe(true);
  });
});

describe('a copy of the folder', () => {
  beforeEach(async () => {
    await writeOldLog('log');
    await stateOf('log');
    copy('log', 'copy');
  });

  function restoreInPlace(name) {
    copy(name, 'backup');
    rmSync(at(name), { recursive: true });
    renameSync(at('backup'), at(name));
  }

  test('has its own identity until its home file is deleted, as it says', async () => {
    const { identity, copied } = await stateOf('copy');
    expect(identity).not.toBe('old');
    expect(copied).toContain(`delete ${JSON.stringify(at('copy', 'home.json'))}`);
    rmSync(at('copy', 'home.json'));
    expect((await stateOf('copy')).identity).toBe('old');
  });

  test('keeps that identity with readOnly, through a link, a rename and a restore', async () => {
    const { identity } = await stateOf('copy', READ_ONLY);
    symlinkSync(at('copy'), at('link'), 'junction');
    expect((await stateOf('link')).identity).toBe(identity);
    renameSync(at('copy'), at('renamed'));
    expect((await stateOf('renamed')).identity).toBe(identity);
    restoreInPlace('renamed');
    expect((await stateOf('renamed')).identity).toBe(identity);
  });

  test('does not share it with a copy of itself', async () => {
    const { identity } = await stateOf('copy');
    copy('copy', 'second');
    expect(['old', identity]).not.toContain((await stateOf('second')).identity);
  });

  test('is not what renames and restores make, one after another', async () => {
    renameSync(at('log'), at('renamed'));
    expect((await stateOf('renamed')).identity).toBe('old');
    restoreInPlace('renamed');
    expect((await stateOf('renamed')).identity).toBe('old');
    renameSync(at('renamed'), at('again'));
    expect((await stateOf('again')).identity).toBe('old');
  });

  test('is not a new log beside a home file that was left behind', async () => {
    mkdirSync(at('new'));
    copy('log/home.json', 'new/home.json');
    expect((await stateOf('new')).copied).toBeUndefined();
  });

  test('is recognised after a crash while the home file was being written', async () => {
    writeFileSync(at('copy', 'home.json.tmp'), '{"form');
    expect((await stateOf('copy')).copied).toContain('is a copy');
    expect(existsSync(at('copy', 'home.json.tmp'))).toBe(false);
  });

  test.each([
    ['{"form', 'damaged home.json'],
    ['null', 'damaged home.json'],
    ['{"format":1}', 'damaged home.json'],
    ['{"format":2}', 'has format 2'],
  ])('is not taken for the original when its home file holds %s', async (text, message) => {
    writeFileSync(at('copy', 'home.json'), text);
    await expect(stateOf('copy')).rejects.toThrow(message);
  });
});
