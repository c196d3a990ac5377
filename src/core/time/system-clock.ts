// The clock of the process. It follows the global `setTimeout` and `performance`, which a test's fake timers replace and
// later put back. At each such change the time goes on from where it was, and the pending timers move over.
import { detached } from '../support/detached.js';
import { Link, List } from '../support/list.js';

/** Node fires a longer `setTimeout` at once. */
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;
/** A later fake timer is not set at all, or `runAllTimers` would step towards it without end. */
const LONGEST_FAKE_DELAY_MS = 1000 * LONGEST_TIMEOUT_MS;
const RESTORE_CHECK_EVERY_MS = 50;

function readGlobals() {
  // The fake timers of Jest, Vitest and Sinon have a `clock`. A spy may hide that of one function.
  const fake = 'clock' in setTimeout || 'clock' in clearTimeout;
  // `performance` is kept because the global is a getter, which is slow.
  return { setTimeout, clearTimeout, performance, fake };
}

let globals = readGlobals();
/** Unknown as long as the timers have been fake since this module was loaded. */
let realGlobals = globals.fake ? undefined : globals;
let offsetMs = 0;
let lastFakeTime = 0;
let watchingForRestore = false;
const pending = new List<SystemTimer>();

export function now(): number {
  if (setTimeout !== globals.setTimeout) followGlobals();
  const time = globals.performance.now() + offsetMs;
  return globals.fake ? keepMonotonic(time) : time;
}

function followGlobals(): void {
  const before = globals;
  const time = Math.max(before.performance.now() + offsetMs, lastFakeTime);
  const timers = pending.toArray();
  for (const timer of timers) timer.disarm();
  globals = readGlobals();
  if (!globals.fake) realGlobals = globals;
  if (globals.performance !== before.performance) {
    // A fake starts at 0, so what it shows has passed since. Whole numbers let a test hit a deadline exactly.
    offsetMs = Math.ceil(time) - (globals.fake ? 0 : globals.performance.now());
  }
  for (const timer of timers) timer.arm();
}

/** `clearAllTimers` drops the fake timers, and may set their time back. */
function keepMonotonic(time: number): number {
  if (time >= lastFakeTime) lastFakeTime = time;
  else {
    offsetMs += lastFakeTime - time;
    for (const timer of pending.toArray()) timer.arm();
  }
  return lastFakeTime;
}

/** Nothing announces that the real timers are back, and a caller who is already waiting never reads the clock. */
function watchForRestore(): void {
  if (watchingForRestore || realGlobals === undefined) return;
  watchingForRestore = true;
  const check = (): void => {
    watchingForRestore = false;
    now();
    if (globals.fake && pending.size > 0) watchForRestore();
  };
  realGlobals.setTimeout.call(undefined, check, RESTORE_CHECK_EVERY_MS).unref();
}

export class SystemTimer {
  readonly #link: Link<SystemTimer> = new Link(this);
  readonly #callback: () => void;
  readonly #dueAt: number;
  #timeout: NodeJS.Timeout | undefined;
  #alive = false;
  #over = false;

  constructor(callback: () => void, delayMs: number) {
    this.#callback = callback;
    this.#dueAt = now() + delayMs;
    pending.push(this.#link);
    this.arm();
  }

  cancel(): void {
    if (this.#over) return;
    this.#over = true;
    pending.remove(this.#link);
    this.disarm();
  }

  keepAlive(on: boolean): void {
    this.#alive = on;
    if (on) this.#timeout?.ref();
    else this.#timeout?.unref();
  }

  arm(): void {
    this.disarm();
    const leftMs = Math.max(this.#dueAt - (globals.performance.now() + offsetMs), 0);
    detached(() => {
      if (globals.fake) watchForRestore();
      if (globals.fake && leftMs > LONGEST_FAKE_DELAY_MS) return;
      const waitMs = Math.min(Math.ceil(leftMs), LONGEST_TIMEOUT_MS);
      this.#timeout = setTimeout(() => this.#fire(waitMs >= leftMs), waitMs);
      this.keepAlive(this.#alive);
    });
  }

  disarm(): void {
    if (this.#timeout !== undefined) globals.clearTimeout.call(undefined, this.#timeout);
    this.#timeout = undefined;
  }

  #fire(waitedInFull: boolean): void {
    const armedOn = globals;
    const leftMs = this.#dueAt - now();
    // A real timeout can be slightly early. A fake one is right, also if `performance` was not faked with it.
    if (leftMs > 0 && !(waitedInFull && globals.fake && globals === armedOn)) {
      this.arm();
      return;
    }
    if (leftMs > 0) offsetMs += Math.ceil(leftMs);
    this.cancel();
    this.#callback();
  }
}
