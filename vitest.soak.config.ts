import { defineConfig } from 'vitest/config';
import { env, resolve } from './vitest.config.js';

export default defineConfig({
  resolve,
  test: {
    include: ['test/**/*.soak.ts'],
    testTimeout: 3_600_000,
    hookTimeout: 120_000,
    env,
    fileParallelism: false,
    execArgv: ['--expose-gc'],
  },
});
