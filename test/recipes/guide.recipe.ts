import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';

test('the examples in the guide are the files that these tests run', () => {
  const page = readFileSync('docs/guides/frameworks.md', 'utf8');
  const examples = [...page.matchAll(/^```ts\n(.*?)^```/gms)].map(([, code]) => code);
  const names = readdirSync('test/recipes/guide').filter((name) => name.endsWith('.ts'));
  expect(examples.sort()).toEqual(names.map((name) => readFileSync(`test/recipes/guide/${name}`, 'utf8')).sort());
});

test('they compile', () => {
  const { stdout, status } = spawnSync('node_modules/.bin/tsc', ['-p', 'test/recipes'], { encoding: 'utf8' });
  expect({ stdout, status }).toEqual({ stdout: '', status: 0 });
}, 120_000);
