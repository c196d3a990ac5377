// The build replaces this file with one whose `require` a bundler can follow: see scripts/build/packages.js.
import { createRequire } from 'node:module';

export const load = (): typeof import('pino') => createRequire(import.meta.url)('pino');
