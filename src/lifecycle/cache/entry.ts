import type { LeaseholdError } from '../../core/errors.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import type { SharedSettings } from '../../core/strategies/shared-options.js';
import { SharedValue } from '../../core/strategies/shared-value.js';
import type { InnerResource } from '../../core/strategies/strategy.js';
import type { Link } from '../../core/support/list.js';
import type { AcquireOptions } from '../../core/types.js';
import type { Waiter } from '../../core/waiting/wait-queue.js';
import { type Ranked, UNRANKED } from '../../release/eviction/ranking.js';
import type { Place } from './room.js';
import type { Age } from './timekeeper.js';
import type { RemovalReason } from './types.js';

export type Departure = RemovalReason | 'open-failed';

/** What entries tell and ask their cache. */
export interface Keeper<K, T> {
  readonly settings: SharedSettings;
  redirect(key: K, options: AcquireOptions): Promise<BaseHandle<T>>;
  opened(entry: Entry<K, T>, value: T): void;
  idle(entry: Entry<K, T>): void;
  left(entry: Entry<K, T>, reason: Departure, cause: unknown): void;
  closing(entry: Entry<K, T>): void;
  gone(entry: Entry<K, T>): void;
  timedOut(entry: Entry<K, T>, timeoutMs: number): LeaseholdError;
}

/** One load of one key, from the wait for room until its value is closed. */
export class Entry<K, T> extends SharedValue<T, Departure> implements Ranked<K> {
  readonly keeper: Keeper<K, T>;
  readonly key: K;
  /** Until it has been loaded, the room that is set aside for it. */
  weight: number;
  uses = 0;
  id = UNRANKED;
  /** Cached, with no holder and no check or reset under way. Only the room writes this and the next two. */
  idle = false;
  place: Place<K, T> | undefined = undefined;
  link: Link<Entry<K, T>> | undefined = undefined;
  source: InnerResource<T> | undefined = undefined;
  /** Set while it is in a cache whose values grow old. */
  age: Age<K, T> | undefined = undefined;
  /** The refresh that is under way. */
  successor: Entry<K, T> | undefined = undefined;

  constructor(keeper: Keeper<K, T>, key: K, weight: number) {
    super(keeper.settings);
    this.keeper = keeper;
    this.key = key;
    this.weight = weight;
  }

  /** Closes a value that has just opened, and sends its waiters back to the cache. */
  turnAway(): void {
    this.retireAsUnusable('evicted', undefined);
  }

  /** Stops a load whose value would be neither cached nor lent. */
  abortIfUnwanted(): void {
    if (this.state !== 'opening' || this.retiredFor === undefined || this.waiting > 0) return;
    this.fail(
      this.retiredFor,
      new DOMException('The key was invalidated, and no caller waits for this load.', 'AbortError'),
    );
  }

  protected redirect(options: AcquireOptions): Promise<BaseHandle<T>> {
    return this.keeper.redirect(this.key, options);
  }

  protected onOpened(value: T): void {
    this.keeper.opened(this, value);
  }

  protected onIdle(): void {
    this.keeper.idle(this);
  }

  protected onRetired(reason: Departure, cause: unknown): void {
    this.keeper.left(this, reason, cause);
  }

  protected override onClosing(): void {
    this.keeper.closing(this);
  }

  protected onClosed(): void {
    this.keeper.gone(this);
  }

  protected override onNoWaiters(): void {
    if (this.state === 'new') this.retireFor('idle');
    else if (this.retiredFor === 'invalidated') this.abortIfUnwanted();
  }

  protected override timedOut(waiter: Waiter<BaseHandle<T>>): LeaseholdError {
    return this.keeper.timedOut(this, waiter.timeoutMs);
  }
}
