// Late work is work that goes on after its value was revoked. A lock that guards it must not pass to someone else until
// that work has been seen to end, or two would be inside at once. `BaseHandle` tells each lock below of both moments.
import type { LeaseholdError } from '../errors.js';

/** A handle whose return lets someone else in. */
export interface Lock {
  readonly hasLateWork: boolean;
  lateWorkBegan(reason: LeaseholdError): void;
  lateWorkEnded(): void;
}

// A user's own strategy hides the locks below it, and passes down nothing but the cause of a discard.
const causesOfLateWork = new WeakSet<object>();

/** Stands for any lock below a user's own strategy. It marks the cause, which the handle below then recognises. */
export class HiddenLock implements Lock {
  hasLateWork = false;

  lateWorkBegan(reason: LeaseholdError): void {
    this.hasLateWork = true;
    causesOfLateWork.add(reason);
  }

  lateWorkEnded(): void {}
}

export function causedLateWork(cause: unknown): cause is LeaseholdError {
  return causesOfLateWork.has(cause as object);
}
