import { closeSync, fsyncSync, openSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { LeaseholdError } from '../../core/errors.js';
import { checkFormat } from '../shared/format.js';

/** The file that says where a log belongs. It is apart from the data so that an operator can delete it. */
export const HOME_FILE = 'home.json';
const FORMAT = 1;

/** Where a log's files are. */
export interface Location {
  /** Of the folder, with symbolic links resolved. */
  path: string;
  /** Of the data file, in decimal. */
  inode: string;
}

/** The contents of `HOME_FILE`: the original's location, and in a copy the copy's own as well. */
export interface Home extends Location {
  format: number;
  /** `name` goes into the copy's identity, so it stays when the copy is renamed or restored. */
  copy?: Location & { name: string };
}

/** A rename or a second mount point keeps the inode, and a restore in place keeps the path. A copy keeps neither. */
const isSame = (one: Location, other: Location): boolean => one.path === other.path || one.inode === other.inode;

const isLocation = (value: Partial<Location> | undefined): boolean =>
  typeof value?.path === 'string' && typeof value.inode === 'string';

/** What the file should say in a folder at `here`, given what it says now. */
export function homeAt(here: Location, stored: Home | undefined): Home {
  if (stored === undefined || isSame(stored, here)) return { format: FORMAT, ...here };
  const { copy } = stored;
  const name = copy !== undefined && isSame(copy, here) ? copy.name : `${here.path} (inode ${here.inode})`;
  return { ...stored, copy: { ...here, name } };
}

/** `undefined` if there is no file. A damaged one is refused, since the folder may be a copy. */
export function readHome(directory: string, label: string): Home | undefined {
  let home: Home | undefined;
  try {
    home = JSON.parse(readFileSync(join(directory, HOME_FILE), 'utf8'));
  } catch (error) {
    const { code, name } = error as NodeJS.ErrnoException;
    if (code === 'ENOENT') return undefined;
    if (name !== 'SyntaxError') throw error;
  }
  if (typeof home?.format === 'number' && home.format > FORMAT) checkFormat(label, home.format, FORMAT);
  const copyIsValid = home?.copy === undefined || (isLocation(home.copy) && typeof home.copy.name === 'string');
  if (home?.format === FORMAT && isLocation(home) && copyIsValid) return home;
  throw new LeaseholdError(
    'UNSUPPORTED',
    `${label} has a damaged ${HOME_FILE}. Delete that file, unless the folder is a copy of a log that is still in use.`,
  );
}

/** Makes the entries of a folder survive a power cut. Windows has no way to ask for it. */
export function flushFolder(directory: string): void {
  if (process.platform === 'win32') return;
  const folder = openSync(directory, 'r');
  try {
    fsyncSync(folder);
  } finally {
    closeSync(folder);
  }
}

/** Replaces the file whole or not at all. The caller must keep other writers out. */
export function writeHome(directory: string, home: Home): void {
  const draft = join(directory, `${HOME_FILE}.tmp`);
  try {
    writeFileSync(draft, `${JSON.stringify(home)}\n`, { flush: true });
    renameSync(draft, join(directory, HOME_FILE));
  } finally {
    rmSync(draft, { force: true });
  }
  flushFolder(directory);
}
