import { LeaseholdError } from '../../core/errors.js';

/** How to reach one package. */
export interface PackageLoader {
  load(): unknown;
  /** Throws if it cannot be told, as when a package does not export its package.json. */
  version(): string;
}

/** Loads a peer dependency, or says how to install it. */
export function loadPeer(specifier: string, loader: PackageLoader, oldest?: string): unknown {
  const name = specifier.split('/', specifier.startsWith('@') ? 2 : 1).join('/');
  const version = oldest && versionOf(loader);
  if (version && isOlder(version, oldest)) {
    const message = `leasehold needs ${name} ${oldest} or later, but found ${version}. Run: npm install ${name}@latest`;
    throw new LeaseholdError('MISSING_PEER', message);
  }
  try {
    return loader.load();
  } catch (cause) {
    // A package that is there but fails to load must give its own error.
    if (!isMissing(cause, specifier)) throw cause;
    const message = `This part of leasehold needs the package "${name}". Install it with: npm install ${name}`;
    throw new LeaseholdError('MISSING_PEER', message, { cause });
  }
}

/** The code alone would also fit a package that lacks one of its own dependencies. */
function isMissing(error: unknown, specifier: string): boolean {
  const { code, message } = Object(error);
  const [firstLine = ''] = String(message).split('\n');
  return /MODULE_NOT_FOUND$/.test(code) && firstLine.split(/['"]/)[1] === specifier;
}

function versionOf(loader: PackageLoader): string | undefined {
  try {
    return loader.version();
  } catch {
    return undefined;
  }
}

function isOlder(version: string, than: string): boolean {
  const [own, other] = [version, than].map((text) => text.split('.').map((part) => Number.parseInt(part, 10)));
  return (other?.map((part, index) => (own?.[index] ?? 0) - part).find(Boolean) ?? 0) < 0;
}
