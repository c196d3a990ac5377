// A real MySQL server, with the options and methods of startMariadb in ./mariadb-server.js.
//
//   const server = await startMysql({ version: '8.4', binlog: true });
//
// test/servers/install.sh installs both versions. In a test, wrap the suite in describeMysql(version) from ./suites.js.
import { spawnSync } from 'node:child_process';
import { cpSync, existsSync, readdirSync, realpathSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Sandbox } from '../../examples/support/sandbox.js';
import { type Install, type MariadbOptions, type MariadbServer, startServer } from './mariadb-server.js';

export type MysqlVersion = '5.7' | '8.4';

const SERVER = 'bin/mysqld';

/** MySQL 8 keeps a binary log and opens a second port unless it is told not to. */
const flagsOf = (version: MysqlVersion, binlog: boolean) =>
  version === '5.7' ? [] : ['--mysqlx=off', ...(binlog ? [] : ['--skip-log-bin'])];

const prefixOf = (version: MysqlVersion) => fileURLToPath(new URL(`../../.servers/mysql-${version}`, import.meta.url));

/** Says that this version is not installed, if so. */
export function mysqlLack(version: MysqlVersion): string | undefined {
  if (existsSync(join(prefixOf(version), SERVER))) return undefined;
  return `MySQL ${version} is not installed (run test/servers/install.sh)`;
}

/** The installation itself, or a copy if the server's account is not allowed into the checkout. */
function reachable(box: Sandbox, prefix: string): string {
  if (spawnSync(join(prefix, SERVER), ['--no-defaults', '--version'], { ...box.account }).status === 0) return prefix;
  const copy = join(box.folder, 'mysql');
  const libraries = readdirSync(join(prefix, 'lib')).filter((name) => /\.so\b|^(plugin|private)$/.test(name));
  for (const part of [SERVER, 'share', ...libraries.map((name) => join('lib', name))])
    cpSync(join(prefix, part), join(copy, part), { recursive: true, verbatimSymlinks: true });
  for (const name of ['', ...readdirSync(copy, { recursive: true, encoding: 'utf8' })]) {
    if (existsSync(join(copy, name))) box.own(join(copy, name));
  }
  return copy;
}

export function startMysql({
  version,
  ...options
}: MariadbOptions & { version: MysqlVersion }): Promise<MariadbServer> {
  const install: Install = async (box, common) => {
    const lack = mysqlLack(version);
    if (lack) throw new Error(`${lack}.`);
    const prefix = reachable(box, realpathSync(prefixOf(version)));
    const program = join(prefix, SERVER);
    const flags = [
      `--basedir=${prefix}`,
      `--lc-messages-dir=${join(prefix, 'share/mysql')}`,
      '--secure-file-priv=NULL',
    ];
    await box.run(program, [...common, ...flags, '--initialize-insecure', '--innodb-flush-method=nosync']);
    return [program, ...flags, ...flagsOf(version, options.binlog ?? false)];
  };
  // Without TLS, caching_sha2_password encrypts the password with a key that the client has to fetch.
  return startServer(options, install, version === '5.7' ? '' : '?allowPublicKeyRetrieval=true');
}
