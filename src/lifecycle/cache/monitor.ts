import type { Context } from '../../core/context.js';
import { type LeaseholdError, rootCause, timeoutError } from '../../core/errors.js';
import { Events } from '../../core/support/events.js';
import { describe } from '../../core/support/redact.js';
import type { Capacity } from './capacity.js';
import type { Entry } from './entry.js';
import { type CacheEvents, type CacheStats, REMOVAL_REASONS, type RemovalReason } from './types.js';

/**
 * A cache's totals, events, log lines and errors. Listeners and loggers may call back in, so the cache calls these
 * methods only when its state is consistent.
 * Keys stay out of messages and log lines: they may be secrets or personal data.
 */
export class Monitor<K, T> {
  readonly events: Events<CacheEvents<K, T>>;
  readonly totals: CacheStats['totals'] = { hits: 0, misses: 0, timedOut: 0, opened: 0, openFailed: 0, turnedAway: 0 };
  readonly #removedBy = Object.fromEntries(REMOVAL_REASONS.map((reason) => [reason, 0])) as CacheStats['removedBy'];
  readonly #context: Context;
  readonly #capacity: Capacity<K, T>;

  constructor(context: Context, capacity: Capacity<K, T>) {
    this.#context = context;
    this.#capacity = capacity;
    this.events = new Events(context, ['opened', 'openFailed', 'removed']);
  }

  stats(): CacheStats {
    const capacity = this.#capacity;
    const { hits, misses } = this.totals;
    return {
      max: capacity.max,
      weight: capacity.weight,
      size: capacity.size,
      opening: capacity.opening.count,
      idle: capacity.idle,
      held: capacity.held,
      closing: capacity.closing.count,
      waiting: capacity.pending().reduce((sum, entry) => sum + entry.waiting, 0),
      totals: { ...this.totals },
      hitRatio: hits / (hits + misses || 1),
      removedBy: { ...this.#removedBy },
    };
  }

  opened(key: K, value: T): void {
    this.totals.opened++;
    if (this.events.active) this.events.emit('opened', { key, value });
  }

  /** A failed refresh is logged, because no caller learns of it. */
  openFailed(key: K, error: unknown, refresh: boolean): void {
    this.totals.openFailed++;
    this.events.emit('openFailed', { key, error });
    if (!refresh) return;
    const err = rootCause(error);
    this.#context.log('warn', 'refresh-failed', `keeps a value that it could not refresh: ${describe(err)}`, { err });
  }

  removed({ key, value }: Entry<K, T>, reason: RemovalReason, cause: unknown): void {
    this.#removedBy[reason]++;
    if (this.events.active) this.events.emit('removed', { key, value: value as T, reason, cause });
    if (reason === 'broken' || reason === 'check-failed') {
      this.#context.log('warn', 'value-closed', `closes a value (${reason}).`, { reason, err: cause });
    }
  }

  timedOut(entry: Entry<K, T>, timeoutMs: number): LeaseholdError {
    this.totals.timedOut++;
    const { max, held, opening, closing, suspended, queued, requeued } = this.#capacity;
    const counts = `${held} held, ${opening.count} opening, ${closing.count} closing`;
    const nested = entry.stage === suspended && queued.count + requeued.count > 0;
    const advice = nested
      ? 'Its loader waits for another key of this cache. Raise max, or let loaders hold fewer keys at a time.'
      : this.#capacity.fullOfLoads
        ? 'Loads take all of it, and never end if each waits for another key of this cache. Raise max.'
        : 'Raise max, or hold fewer keys at a time.';
    const why =
      entry.state === 'new' || nested
        ? `There was no room (max is ${max}; ${counts}). ${advice}`
        : `It was still being ${entry.state === 'opening' ? 'loaded' : 'checked or reset'}.`;
    const message = `${this.#context.label} gave no value within ${Math.round(timeoutMs)} ms. ${why}`;
    return timeoutError(message);
  }
}
