import { execFileSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';

export const manifest = JSON.parse(readFileSync('package.json', 'utf8'));

/** A folder outside the checkout, so that nothing in it finds the checkout's node_modules. */
export const scratch = mkdtempSync(join(tmpdir(), 'leasehold-check-'));
process.on('exit', () => rmSync(scratch, { recursive: true, force: true }));

/** Gives what the command printed. If it fails, throws all that it printed. */
export function run(cwd, command, ...args) {
  try {
    return execFileSync(command, args, { cwd, encoding: 'utf8', stdio: 'pipe' }).trim();
  } catch ({ message, stdout }) {
    throw new Error(`${message}\n${stdout ?? ''}`);
  }
}

export const install = (folder, ...packages) => run(folder, 'npm', 'install', '--no-audit', '--no-fund', ...packages);

export const bin = (folder, name) => resolve(folder, 'node_modules/.bin', name);

/** A new project with the programs of test/package in it, and nothing installed. */
export function project(name) {
  const folder = join(scratch, name);
  cpSync('test/package/programs', folder, { recursive: true });
  writeFileSync(join(folder, 'package.json'), '{ "private": true }');
  return folder;
}
