import { List } from '../../core/support/list.js';
import type { Entry, PoolHandle } from './entry.js';
import type { Settings } from './options.js';

/** Where a pool's open values are. One that is neither idle nor held is being checked or reset. */
export class Entries<T> {
  /** All that are open and not yet closing. */
  readonly all = new Set<Entry<T>>();
  /** Lent from the end, so that a surplus stays unused and times out. */
  readonly idle = new List<Entry<T>>();
  /** Oldest loan first. */
  readonly held = new List<Entry<T>>();
  readonly #settings: Settings;

  constructor(settings: Settings) {
    this.#settings = settings;
  }

  /** Whether it may be lent without a check. */
  lendableUnchecked(entry: Entry<T>, now: number): boolean {
    return !entry.retired && (!entry.checkable || now - entry.verifiedAt < this.#settings.checkAfterIdleMs);
  }

  addIdle(entry: Entry<T>): void {
    entry.state = 'idle';
    // One that comes back from a check has not been used, and so goes to the end that is lent last.
    if (entry.usedAt < (this.idle.last?.usedAt ?? 0)) this.idle.unshift(entry.link);
    else this.idle.push(entry.link);
  }

  addHeld(entry: Entry<T>, holder: PoolHandle<T>, now: number): void {
    entry.state = 'held';
    entry.holder = holder;
    entry.uses++;
    entry.usedAt = now;
    this.held.push(entry.link);
  }

  remove(entry: Entry<T>): void {
    this.unlist(entry);
    entry.state = 'closed';
    this.all.delete(entry);
  }

  /** Takes it off the idle or the held list. */
  unlist(entry: Entry<T>): void {
    if (entry.state === 'held') this.held.remove(entry.link);
    else if (entry.state === 'idle') this.idle.remove(entry.link);
    entry.state = 'checking';
  }
}
