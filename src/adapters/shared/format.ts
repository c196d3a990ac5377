import { LeaseholdError } from '../../core/errors.js';

/** Refuses stored data whose format this code does not know, before anything reads or changes it. */
export function checkFormat(label: string, found: unknown, known: number): void {
  if (found === known) return;
  const why =
    typeof found === 'number' && found > known
      ? `has format ${found}, but this version of leasehold knows only format ${known}. Upgrade leasehold.`
      : 'holds data that leasehold did not write. Choose another name for it.';
  throw new LeaseholdError('UNSUPPORTED', `${label} ${why}`);
}
