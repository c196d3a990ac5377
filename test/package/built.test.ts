// The built code, in real processes. `npm run check:package` has the slow half: real installs, Jest, Bun and Deno.
import { execFile } from 'node:child_process';
import { cpSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { writeCode } from '../../scripts/build/code.js';

const scratch = mkdtempSync(join(tmpdir(), 'leasehold-built-'));
const project = join(scratch, 'project');
const node = (...args) =>
  promisify(execFile)(process.execPath, args, { cwd: project, env: { PATH: process.env.PATH } });

beforeAll(async () => {
  cpSync('test/package/programs', project, { recursive: true });
  await writeCode(join(project, 'node_modules/leasehold/dist'));
  cpSync('package.json', join(project, 'node_modules/leasehold/package.json'));
  for (const name of ['inversify', 'pino', 'reflect-metadata', 'pg']) {
    symlinkSync(resolve('node_modules', name), join(project, 'node_modules', name), 'junction');
  }
});
afterAll(() => rmSync(scratch, { recursive: true }));

test('import and require give the same library, and a missing driver is named', async () => {
  expect(JSON.parse((await node('both-formats.cjs')).stdout)).toMatchObject({
    leasehold: 'ok',
    'leasehold/container': 'ok',
    'leasehold/postgres': 'ok',
    'leasehold/mysql': expect.stringMatching(/^MISSING_PEER: .*npm install mysql2$/),
  });
});

test('it loads where an ES module cannot be required, and its stack frames can be read', async () => {
  const program = `require('leasehold/container');
    const { pool, resource } = require('leasehold');
    pool(resource({ open() {} }), { max: -1 });`;
  const { stderr } = await node('--no-experimental-require-module', '--eval', program).catch((error) => error);
  expect(stderr).toMatch(/at checkOptions \(.*core\.js:\d+:\d\d?\)/);
  expect(stderr).toMatch(/at pool \(.*core\.js:\d+:\d\d?\)/);
});

test.each([
  ['cjs', 'out.cjs', /"name":"leasehold".*"event":"lease-expired"/],
  ['esm', 'out.mjs', /"event":"lease-expired"/],
] as const)('one minified %s file runs with no node_modules', async (format, file, warning) => {
  const outfile = join(scratch, file);
  await build({
    entryPoints: [join(project, 'core.mjs')],
    bundle: true,
    minify: true,
    platform: 'node',
    format,
    outfile,
  });
  expect(await node(outfile)).toEqual({ stdout: 'ok\n', stderr: expect.stringMatching(warning) });
});
