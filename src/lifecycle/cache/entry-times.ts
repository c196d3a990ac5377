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
  refreshAt = Infinity;
  /** Set while its refresh waits or runs. Only the refresher writes it. */
  refreshLink: Link<E> | undefined = undefined;

  constructor(entry: E) {
    this.entry = entry;
  }

  /** Retires the entry if a deadline has passed. Each hit calls this too, since a busy event loop runs timers late. */
  expire(now = this.entry.settings.context.clock.now()): void {
    if (this.ttlDeadline !== undefined && now >= this.ttlDeadline.at) this.entry.retireFor('expired');
    else if (this.idleDeadline !== undefined && now >= this.idleDeadline.at) this.entry.retireFor('idle');
  }
}
