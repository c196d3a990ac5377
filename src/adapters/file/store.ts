import { randomUUID } from 'node:crypto';
import type { BigIntStats } from 'node:fs';
import { mkdir, realpath, stat } from 'node:fs/promises';
import { constants } from 'node:os';
import { dirname, join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import type { Database, DatabaseOptions, RootDatabase } from 'lmdb';
import { type LogRecord, logMissing } from '../../lifecycle/coordinator/log/log.js';
import type { Decision } from '../../lifecycle/coordinator/participant.js';
import { checkFormat } from '../shared/format.js';
import { peer } from '../shared/peer.js';
import { flushFolder, type Home, homeAt, type Location, readHome, writeHome } from './home.js';

const lmdb = peer<typeof import('lmdb')>('lmdb');

const FORMAT = 1;

/** The one record that describes a log. */
export interface Header {
  format: number;
  identity: string;
  fence: number;
}

/** The open files of a log. */
export interface Store {
  root: RootDatabase;
  /** The files stay usable when they are deleted, but no other process would see them. */
  location: Location;
  home: Home;
  /** False while the store has been opened only with `readOnly`. */
  homeIsSaved: boolean;
  meta: Database<Header, 'header'>;
  decisions: Database<Decision, string>;
  unfinished: Database<LogRecord, string>;
  /** In the order in which they can be forgotten. The value is the record's note, if it has one. */
  finished: Database<string | true, [deadline: number, id: string]>;
}

/** `undefined` if there is no data file. */
export function statData(directory: string): Promise<BigIntStats | undefined> {
  return stat(join(directory, 'data.mdb'), { bigint: true }).catch((error: NodeJS.ErrnoException) =>
    error.code === 'ENOENT' || error.code === 'ENOTDIR' ? undefined : Promise.reject(error),
  );
}

/** LMDB reports a write that only partly fitted as an I/O error, which alone would suggest a broken disk. */
function explained(cause: unknown): unknown {
  const { code, message } = cause as { code?: unknown; message?: string };
  if (code !== constants.errno.EIO) return cause;
  const hint = 'the disk may be full, or the file at its size limit';
  return Object.assign(new Error(`${message} (${hint})`, { cause }), { code });
}

/** LMDB has one writer at a time, so `change` is atomic across processes. It is on disk when this resolves. */
export async function transact<R>(root: RootDatabase, change: () => R): Promise<R> {
  try {
    return await root.childTransaction(change);
  } catch (error) {
    // lmdb gives the cause of a failed commit in a second promise, which ends the process unless it is handled.
    const { commitError } = error as { commitError?: Promise<never> };
    throw explained((await commitError?.catch((cause: unknown) => cause)) ?? error);
  }
}

function updateHome(directory: string, here: Location, stored: Home | undefined): Home {
  const home = homeAt(here, stored);
  if (!isDeepStrictEqual(home, stored)) writeHome(directory, home);
  return home;
}

/** Brings the home file up to date. LMDB's write lock keeps other processes from doing so at the same time. */
export async function saveHome(store: Store, directory: string, label: string): Promise<void> {
  store.home = await transact(store.root, () => updateHome(directory, store.location, readHome(directory, label)));
  store.homeIsSaved = true;
}

/** Opens the log in a folder. It is created if there is none, unless `readOnly` is set. */
export async function openStore(directory: string, label: string, readOnly: boolean): Promise<Store> {
  if (readOnly && !(await statData(directory))?.size) throw logMissing(label);
  const firstMade = readOnly ? undefined : await mkdir(directory, { recursive: true });
  const root = lmdb.open({
    path: directory,
    noSubdir: false,
    encoding: 'json',
    // With this, a decision could be seen, and acted on, before it is on disk.
    overlappingSync: false,
    // With this, a failed commit also rejects a promise that lmdb keeps to itself, which ends the process.
    eventTurnBatching: false,
  });
  try {
    const { ino } = await stat(join(directory, 'data.mdb'), { bigint: true });
    const location = { path: await realpath(directory), inode: String(ino) };
    const options: DatabaseOptions & { name: string; create: boolean } = { name: 'meta', create: !readOnly };
    const meta: Store['meta'] | undefined = root.openDB(options);
    if (!readOnly) {
      await transact(root, () => {
        if (meta.get('header') !== undefined) return;
        // A new log is no copy, whatever file an earlier one left in the folder.
        updateHome(directory, location, undefined);
        meta.putSync('header', { format: FORMAT, identity: randomUUID(), fence: 0 });
      });
    }
    root.resetReadTxn();
    const header = meta?.get('header');
    if (header === undefined) throw logMissing(label);
    checkFormat(label, header.format, FORMAT);
    // A new file survives a power cut only once the folders that lead to it have been flushed.
    for (let folder = directory; ; folder = dirname(folder)) {
      flushFolder(folder);
      if (firstMade === undefined || folder === dirname(firstMade) || process.platform === 'win32') break;
    }
    return {
      root,
      location,
      home: homeAt(location, readHome(directory, label)),
      homeIsSaved: false,
      meta,
      decisions: root.openDB({ name: 'decisions' }),
      unfinished: root.openDB({ name: 'unfinished' }),
      finished: root.openDB({ name: 'finished' }),
    };
  } catch (error) {
    await root.close();
    throw error;
  }
}
