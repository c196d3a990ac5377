// Follows docs/tutorial.md as a reader would: writes each step's files, runs it, and compares what it prints.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join, resolve } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { startPostgres } from '../../examples/support/postgres-server.js';

const steps = readFileSync('docs/tutorial.md', 'utf8')
  .split(/^## (?=\d)/m)
  .slice(1)
  .map((text) => ({
    title: text.split('\n')[0],
    files: [...text.matchAll(/^```ts\n(\/\/ (\S+)\n.*?)^```/gms)].map(([, code, name]) => ({ name, code })),
    output: /^```text\n(.*?)^```/ms.exec(text)?.[1],
  }));

let server;
let folder;
let env;
beforeAll(async () => {
  server = await startPostgres({ databases: ['orders', 'billing'], settings: { fsync: 'on' } });
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  env = { ORDERS_URL: server.urlOf('orders'), BILLING_URL: server.urlOf('billing'), PORT: `${probe.address().port}` };
  probe.close();
  folder = mkdtempSync(resolve('.tutorial-'));
  const compilerOptions = {
    module: 'preserve',
    verbatimModuleSyntax: false,
    experimentalDecorators: true,
    types: ['node', 'vitest/globals'],
  };
  const config = { extends: '../tsconfig.json', compilerOptions, include: ['*.ts', '../src'] };
  writeFileSync(join(folder, 'tsconfig.json'), JSON.stringify(config));
});
afterAll(async () => {
  rmSync(folder, { recursive: true });
  await server.stop();
});

function run(args, changed = {}) {
  const child = spawn(process.execPath, args, { cwd: folder, env: { ...process.env, ...env, ...changed } });
  const printed = { out: '', err: '' };
  child.stdout.on('data', (chunk) => (printed.out += chunk));
  child.stderr.on('data', (chunk) => (printed.err += chunk));
  return { child, ended: once(child, 'close').then(([code]) => ({ code, ...printed })) };
}
const MAIN = ['--import', 'tsx', 'main.ts'];

test('the tutorial has its eight steps', () => expect(steps).toHaveLength(8));

test.each(steps)('$title', { timeout: 60_000 }, async ({ title, files, output }) => {
  for (const { name, code } of files) writeFileSync(join(folder, name), code);
  expect(spawnSync(resolve('node_modules/.bin/tsc'), ['-p', folder], { encoding: 'utf8' }).stdout).toBe('');
  if (output === undefined) {
    writeFileSync(
      join(folder, 'vitest.config.mts'),
      `import { resolve } from '../vitest.config.js'; export default { resolve };`,
    );
    const { code, out, err } = await run([resolve('node_modules/vitest/vitest.mjs'), 'run', '--globals'], {
      NO_COLOR: '1',
    }).ended;
    expect({ code, out, err }).toMatchObject({ code: 0, err: '', out: expect.stringContaining('1 passed') });
    return;
  }
  const { child, ended } = run(MAIN);
  if (output.startsWith('listening')) {
    await once(child.stdout, 'data');
    const response = await fetch(`http://127.0.0.1:${env.PORT}/scone`, { method: 'POST' }).finally(() => child.kill());
    expect(response.status).toBe(201);
    expect(await server.query('select item from invoices', [], 'billing')).toContainEqual({ item: 'scone' });
  }
  expect(await ended).toEqual({ code: 0, out: output, err: '' });
  if (title.includes('fails at boot')) {
    const wrong = Object.assign(new URL(env.ORDERS_URL), { password: 'wrong' }).href;
    expect((await run(MAIN, { ORDERS_URL: wrong }).ended).err).toContain('password authentication failed');
  }
});
