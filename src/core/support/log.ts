import { isError } from './is-error.js';
import { load as loadPino } from './pino.js';
import { describe, redact } from './redact.js';

/** The part of a pino logger that the library uses. */
export interface Logger {
  debug(fields: object, message: string): void;
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

let standardError: Logger | undefined;

/** Made on first need, because loading pino takes longer than loading this whole library. */
export function defaultLogger(): Logger {
  if (standardError !== undefined) return standardError;
  try {
    standardError = loadPino()({ name: 'leasehold', level: 'warn' }, process.stderr);
  } catch {
    // A bundle that is an ES module may have no `require`, which pino needs. Its warnings must still be seen.
    const write = (fields: object, msg: string): void => console.error(JSON.stringify({ ...fields, msg }));
    standardError = { debug: write, info: write, warn: write, error: write };
  }
  return standardError;
}

/** Only these fields are copied: drivers hang commands and connection settings on their errors. */
export function loggable(error: unknown): object {
  const { name, code, stack } = isError(error) ? (error as NodeJS.ErrnoException) : ({} as never);
  // Without a prototype, pino takes the error's type from `name`.
  return Object.assign(Object.create(null), { name, message: describe(error), code, stack: stack && redact(stack) });
}
