import type { SharedValue } from '../../core/strategies/shared-value.js';
import type { Link } from '../../core/support/list.js';
import type { Deadline, Expiring } from '../../core/time/deadlines.js';

/**
 * When an entry expires, and when it is due for a refresh. Kept apart, so that a cache without times
 * saves the fields.
 */
export class EntryTimes<E extends Pick<SharedValue<unknown, 'expired' | 'idle'>, 'settings' | 'retireFor'>>
  implements Expiring
{
  readonly entry: E;
  ttlDeadline: Deadline | undefined = undefined;
  /** Set while it is idle. */
  idleDeadline: Deadline | undefined = undefined;
  /** The earlier of its expiry and its refresh, so that a hit looks at one number. */
  dueAt = Infinity;
  /** Set while its refresh waits or runs. Only the refresher writes it. */
  refreshLink: Link<E> | undefined = undefined;

  constructor(entry: E) {
    this.entry = entry;
  }

  /** Whether a hit must first expire the entry, or refresh it. */
  isDue(now: number): boolean {
    return now >= this.dueAt || (this.idleDeadline !== undefined && now >= this.idleDeadline.at);
  }

  setRefreshAt(at: number): void {
    this.dueAt = Math.min(at, this.ttlDeadline?.at ?? Infinity);
  }

  /** Retires the entry if a deadline has passed. Each hit calls this too, since a busy event loop runs timers late. */
  expire(now = this.entry.settings.context.clock.now()): void {
    if (this.ttlDeadline !== undefined && now >= this.ttlDeadline.at) this.entry.retireFor('expired');
    else if (this.idleDeadline !== undefined && now >= this.idleDeadline.at) this.entry.retireFor('idle');
  }
}
