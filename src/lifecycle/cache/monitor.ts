import type { Context } from '../../core/context.js';
import { type LeaseholdError, rootCause, timeoutError } from '../../core/errors.js';
import { Events } from '../../core/support/events.js';
import { describe } from '../../core/support/redact.js';
import type { Entry } from './entry.js';
import type { Room } from './room.js';
import { type CacheEvents, type CacheStats, REMOVAL_REASONS, type RemovalReason } from './types.js';

/**
 * All that a cache tells the world. Listeners and loggers may call back in, so it calls these methods only
 * when its own state is whole. Keys stay out of messages and log lines: they may be secrets or personal data.
 */
export class Monitor<K, T> {
  readonly events: Events<CacheEvents<K, T>>;
  readonly totals: CacheStats['totals'] = { hits: 0, misses: 0, timedOut: 0, opened: 0, openFailed: 0, turnedAway: 0 };
  readonly #removedBy = Object.fromEntries(REMOVAL_REASONS.map((reason) => [reason, 0])) as CacheStats['removedBy'];
  readonly #context: Context;
  readonly #room: Room<K, T>;

  constructor(context: Context, room: Room<K, T>) {
    this.#context = context;
    this.#room = room;
    this.events = new Events(context, ['opened', 'openFailed', 'removed']);
  }

  stats(): CacheStats {
    const room = this.#room;
    const { hits, misses } = this.totals;
    return {
      max: room.max,
      weight: room.weight,
      size: room.size,
      opening: room.opening.count,
      idle: room.idle,
      held: room.held,
      closing: room.closing.count,
      waiting: room.pending().reduce((sum, entry) => sum + entry.waiting, 0),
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
    const { max, held, opening, closing } = this.#room;
    const tally = `${held} held, ${opening.count} opening, ${closing.count} closing`;
    const why =
      entry.state === 'new'
        ? `There was no room (max is ${max}; ${tally}). Raise max, or hold fewer keys at a time.`
        : `It was still being ${entry.state === 'opening' ? 'loaded' : 'checked or reset'}.`;
    const message = `${this.#context.label} gave no value within ${Math.round(timeoutMs)} ms. ${why}`;
    return timeoutError(message);
  }
}
