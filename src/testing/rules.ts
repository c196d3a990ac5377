import { inspect, isDeepStrictEqual } from 'node:util';
import { describe } from '../core/support/redact.js';

/** Gives a function that tries one rule, and rejects with a message that names the rule if it does not hold. */
export function rulesOf(subject: string): (rule: string, attempt: () => Promise<void>) => Promise<void> {
  return (rule, attempt) =>
    attempt().catch((cause: unknown) => {
      throw new Error(`The ${subject} breaks the rule that ${rule}: ${describe(cause)}`, { cause });
    });
}

export function same(what: string, actual: unknown, expected: unknown): void {
  if (isDeepStrictEqual(actual, expected)) return;
  const show = (value: unknown): string => inspect(value, { maxStringLength: 80, breakLength: Infinity });
  throw new Error(`${what} gave ${show(actual)}, not ${show(expected)}.`);
}
