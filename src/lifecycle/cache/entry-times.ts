import type { SharedValue } from '../../core/strategies/shared-value.js';
import type { Link } from '../../core/support/list.js';
import { Deadline } from '../../core/time/deadlines.js';

/**
 * When an entry expires, and when it is due for a refresh. Kept apart, so that a cache without times saves the fields.
 * It is itself the deadline of `ttlMs`, which saves an object for each entry.
 */
export class EntryTimes<
  E extends Pick<SharedValue<unknown, 'expired' | 'idle'>, 'settings' | 'retireFor'>,
> extends Deadline {
  readonly entry: E;
  /** Set while it is idle. */
  idleDeadline: Deadline | undefined = undefined;
  refreshAt: number;
  /** Set while its refresh waits or runs. Only the refresher writes it. */
  refreshLink: Link<E> | undefined = undefined;

  constructor(entry: E, expiresAt: number, refreshAt: number) {
    super(expiresAt);
    this.entry = entry;
    this.refreshAt = refreshAt;
  }

  /** Whether a hit must expire the entry, or refresh it. */
  isDue(now: number): boolean {
    return now >= this.at || now >= this.refreshAt || (this.idleDeadline !== undefined && now >= this.idleDeadline.at);
  }

  /** Retires the entry if a deadline has passed. Hits call this too, since a busy event loop runs timers late. */
  expire(now = this.entry.settings.context.clock.now()): void {
    if (now >= this.at) this.entry.retireFor('expired');
    else if (this.idleDeadline !== undefined && now >= this.idleDeadline.at) this.entry.retireFor('idle');
  }
}
