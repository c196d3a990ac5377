// The build replaces this file with one whose `require` a bundler can follow: see scripts/build/packages.js.
import { createRequire } from 'node:module';
import { loadPeer } from './load-peer.js';

const require = createRequire(import.meta.url);

/**
 * Loads an optional peer dependency: `const pg = peer<typeof import('pg')>('pg')`. The name must be a literal, for the
 * build to find. It is synchronous, because an entry point with a top-level `await` cannot be required.
 *
 * Give `oldest` where an earlier version would fail silently: not every package manager enforces a peer's range.
 */
export function peer<Module>(name: string, oldest?: string): Module {
  const loader = { load: () => require(name), version: () => require(`${name}/package.json`).version };
  return loadPeer(name, loader, oldest) as Module;
}
