// Runs the adapters' tests, commit included, on the oldest pg and mysql2 that the peer ranges allow, and on the newest.
// It works on a copy of the checkout with an install of its own. Needs the npm registry.
//
//   npm run check:drivers -- [oldest|newest] [test files]
import { spawnSync } from 'node:child_process';
import { cpSync, existsSync, readFileSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { bin, install, manifest, run, scratch } from './check/project.js';

const DRIVERS = ['pg', 'mysql2'];
const TESTS = ['test/adapters/postgres', 'test/adapters/mysql', 'test/lifecycle/coordinator/databases'];
/** From a peer range to the version to install. */
const VERSIONS = { oldest: (range) => range.replace('^', ''), newest: () => 'latest' };

const args = process.argv.slice(2);
const ends = args[0] in VERSIONS ? [args.shift()] : Object.keys(VERSIONS);

const files = run('.', 'git', 'ls-files', '--cached', '--others', '--exclude-standard').split('\n');
for (const file of files.filter((path) => existsSync(path))) cpSync(file, join(scratch, file));
if (existsSync('.servers')) symlinkSync(resolve('.servers'), join(scratch, '.servers'), 'junction');
// The tests run on the source, so the copy needs no build.
run(scratch, 'npm', 'pkg', 'delete', 'scripts.prepare');
// With a second copy of pg, Prisma's adapter would not recognise a facade as a pool.
run(scratch, 'npm', 'pkg', 'set', 'overrides.pg=$pg');

for (const end of ends) {
  const wanted = DRIVERS.map((name) => `${name}@${VERSIONS[end](manifest.peerDependencies[name])}`);
  // Some ORMs among the development dependencies ask for later drivers.
  install(scratch, '--include=dev', '--save-dev', '--save-exact', '--force', ...wanted);
  const versionOf = (name) => JSON.parse(readFileSync(join(scratch, 'node_modules', name, 'package.json'))).version;
  const found = DRIVERS.map((name) => `${name} ${versionOf(name)}`).join(' and ');
  const tests = args.length > 0 ? args : TESTS;
  const { status } = spawnSync(bin(scratch, 'vitest'), ['run', ...tests], { cwd: scratch, stdio: 'inherit' });
  console.log(`${found}: ${status === 0 ? 'ok' : 'FAILED'}`);
  if (status !== 0) process.exitCode = 1;
}
