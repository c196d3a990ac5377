import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import { resolve } from '../../vitest.config.js';

const here = (path: string) => fileURLToPath(new URL(path, import.meta.url));

export default defineConfig({
  root: here('../..'),
  resolve: { alias: [...resolve.alias, { find: /^.*\/shared\/peer\.js$/, replacement: here('peer.ts') }] },
  test: { include: ['test/recipes/*.recipe.ts'], testTimeout: 30_000, hookTimeout: 60_000, maxWorkers: 2 },
});
