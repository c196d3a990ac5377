import type { IdleValue, Permit } from '../../core/handles/permit.js';
import { Link, List } from '../../core/support/list.js';

/** Gets a pool's loans back from the idle values of pools above it, while its own callers wait. */
export class Reclaimer {
  /** Longest idle first. Only the permits write this and the next. */
  readonly idle = new List<LentPermit>();
  /** How many loans are on their way back. */
  closing = 0;
  readonly #shortfall: () => number;
  #running = false;

  /** `shortfall` gives the number of waiters whom only a returned loan can serve. */
  constructor(shortfall: () => number) {
    this.#shortfall = shortfall;
  }

  /** Call it when there may be more waiters, or more idle values. */
  run(): void {
    if (this.idle.size > 0 && !this.#running && this.#shortfall() > this.closing) this.#reclaim();
  }

  #reclaim(): void {
    // Closing runs users' hooks, which may call back in. So the search begins anew after each value that went.
    this.#running = true;
    let link = this.idle.first?.link;
    while (link !== undefined && this.#shortfall() > this.closing) {
      const { idleValue } = link.value;
      idleValue?.reclaim();
      link = link.value.idleValue === idleValue ? link.next : this.idle.first?.link;
    }
    this.#running = false;
  }
}

export class LentPermit implements Permit {
  readonly link: Link<LentPermit> = new Link(this);
  /** Set while it is on the reclaimer's list. */
  idleValue: IdleValue | undefined = undefined;
  readonly #reclaimer: Reclaimer;
  #closing = false;
  #returned = false;

  constructor(reclaimer: Reclaimer) {
    this.#reclaimer = reclaimer;
  }

  markIdle(value: IdleValue): void {
    if (this.#returned) return;
    // One that comes back from a check keeps its place.
    if (this.idleValue === undefined) {
      this.#clear();
      this.#reclaimer.idle.push(this.link);
    }
    this.idleValue = value;
    this.#reclaimer.run();
  }

  markInUse(): void {
    const wasCountedOn = this.#closing;
    this.#clear();
    if (wasCountedOn) this.#reclaimer.run();
  }

  markClosing(): void {
    if (this.#returned) return;
    this.#clear();
    this.#closing = true;
    this.#reclaimer.closing++;
  }

  /** The loan has ended. */
  markReturned(): void {
    this.#returned = true;
    this.#clear();
  }

  #clear(): void {
    if (this.idleValue !== undefined) this.#reclaimer.idle.remove(this.link);
    if (this.#closing) this.#reclaimer.closing--;
    this.idleValue = undefined;
    this.#closing = false;
  }
}
