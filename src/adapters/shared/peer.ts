import { createRequire } from 'node:module';
import { LeaseholdError } from '../../core/errors.js';

const require = createRequire(import.meta.url);

/**
 * Loads an optional peer dependency: `const pg = peer<typeof import('pg')>('pg')`. It is synchronous, because an
 * entry point with a top-level `await` cannot be required.
 *
 * Give `oldest` where an earlier version would fail silently: not every package manager enforces a peer's range.
 */
export function peer<Module>(name: string, oldest?: string): Module {
  try {
    require.resolve(name);
  } catch (cause) {
    const message = `This part of leasehold needs the package "${name}". Install it with: npm install ${name}`;
    throw new LeaseholdError('MISSING_PEER', message, { cause });
  }
  if (oldest !== undefined) {
    const { version }: { version: string } = require(`${name}/package.json`);
    if (isOlder(version, oldest)) {
      const message = `leasehold needs ${name} ${oldest} or later, but found ${version}. Run: npm install ${name}@latest`;
      throw new LeaseholdError('MISSING_PEER', message);
    }
  }
  // Outside the `try`: a package that is there but fails to load must give its own error.
  return require(name);
}

function isOlder(version: string, than: string): boolean {
  const [own, other] = [version, than].map((text) => text.split('.').map((part) => Number.parseInt(part, 10)));
  return (other?.map((part, index) => (own?.[index] ?? 0) - part).find(Boolean) ?? 0) < 0;
}
