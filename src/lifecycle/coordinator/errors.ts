import { type ErrorCode, LeaseholdError } from '../../core/errors.js';
import { describe } from '../../core/support/redact.js';

const SUMMARIES = {
  TX_ABORTED: 'was aborted',
  TX_IN_DOUBT: 'is in doubt (ask outcome() before you repeat it)',
  TX_HEURISTIC: 'is not atomic, and its data needs repair',
};

export type TransactionCode = keyof typeof SUMMARIES;

/** A transaction did not simply commit: `TX_ABORTED`, `TX_IN_DOUBT` or `TX_HEURISTIC`. */
export class TransactionError extends LeaseholdError {
  /** The transaction's id. Missing only if it was aborted before the log could be opened. */
  readonly id: string | undefined;

  constructor(code: TransactionCode, id: string | undefined, message: string, cause?: unknown) {
    super(code, message, { cause });
    this.id = id;
  }
}

export function transactionError(
  label: string,
  code: TransactionCode,
  id: string | undefined,
  what: string | undefined,
  cause: unknown,
): TransactionError {
  const subject = id === undefined ? 'a transaction' : `transaction ${id}`;
  const why = [what && `${what}.`, cause !== undefined && describe(cause)].filter(Boolean).join(' ');
  return new TransactionError(code, id, `${label}: ${subject} ${SUMMARIES[code]}: ${why}`, cause);
}

/** These tell a caller more than that something failed. */
const KEPT: readonly ErrorCode[] = ['CLOSED', 'LOG_MISSING', 'LOG_REPLACED', 'TIMEOUT', 'UNSUPPORTED'];

/** Says whose failure it was, which the error of a pool or a driver does not. */
export function failureOf(label: string, whom: string, cause: unknown): LeaseholdError {
  const code = cause instanceof LeaseholdError && KEPT.includes(cause.code) ? cause.code : 'UNAVAILABLE';
  return new LeaseholdError(code, `${label} could not use ${whom}: ${describe(cause)}`, { cause });
}
