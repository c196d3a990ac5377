import type { Borrower } from '../../core/handles/permit.js';
import type { Creator } from './creator.js';
import type { Entries } from './entries.js';
import type { Entry } from './entry.js';
import type { MaintainedPool } from './housekeeper.js';
import type { Settings } from './options.js';

/** How a pool gives up the permits of a budget that it shares with others. The budget's side is its `Reclaimer`. */
export class PermitSharing<T> implements Borrower {
  readonly #pool: MaintainedPool<T>;
  readonly #entries: Entries<T>;
  readonly #creator: Creator<T>;
  readonly #settings: Settings;

  constructor(pool: MaintainedPool<T>, entries: Entries<T>, creator: Creator<T>, settings: Settings) {
    this.#pool = pool;
    this.#entries = entries;
    this.#creator = creator;
    this.#settings = settings;
    pool.context.borrower = this;
  }

  get share(): number {
    return this.#entries.all.size + this.#creator.pastGate;
  }

  get waitingSince(): number {
    return this.#creator.atGateSince;
  }

  /** The entry is idle, and `waiting` callers wait for its pool. */
  offer(entry: Entry<T>, waiting: number): void {
    // An open that is no longer needed must not close other values in order to get its permit.
    if (waiting === 0) this.#creator.withdraw(Math.max(this.#settings.min - this.#entries.all.size, 0));
    for (const permit of entry.permits ?? []) if (entry.state === 'idle') permit.markIdle(entry);
  }

  reclaim(entry: Entry<T>): void {
    if (entry.state === 'idle' && this.#aboveMin) void this.#pool.closeEntry(entry, 'surplus');
  }

  /** Whether an entry that has just been returned must close for another pool. A busy pool has no idle one to offer. */
  endTurn(entry: Entry<T>, now: number): boolean {
    if (!this.#aboveMin || !entry.passPermitsOn(this.#entries.all.size, now)) return false;
    // They begin again at the end of the queue, or this pool would have the next turn too.
    this.#creator.withdraw(0);
    return true;
  }

  get #aboveMin(): boolean {
    return this.#entries.all.size > this.#settings.min;
  }
}
