import type { Context } from '../core/context.js';
import { Events } from '../core/support/events.js';
import type { SharedEvents, SharedStats } from './types.js';

/**
 * The totals and events of a `lazy` or `eager`. Listeners may call back in, so report a change only
 * after making it.
 */
export class Monitor<T> {
  readonly events: Events<SharedEvents<T>>;
  readonly totals: SharedStats['totals'] = {
    acquired: 0,
    released: 0,
    timedOut: 0,
    opened: 0,
    openFailed: 0,
    closed: 0,
  };

  constructor(context: Context) {
    this.events = new Events(context, ['opened', 'openFailed', 'closed', 'acquired', 'released', 'timedOut']);
  }

  report<Name extends keyof SharedEvents<T>>(name: Name, event: SharedEvents<T>[Name]): void {
    this.totals[name]++;
    if (this.events.active) this.events.emit(name, event);
  }
}
