import type { LeaseholdError } from '../../core/errors.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import type { SharedSettings } from '../../core/strategies/shared-options.js';
import { SharedValue } from '../../core/strategies/shared-value.js';
import type { InnerResource } from '../../core/strategies/strategy.js';
import type { Link } from '../../core/support/list.js';
import type { AcquireOptions } from '../../core/types.js';
import type { Waiter } from '../../core/waiting/wait-queue.js';
import { type Ranked, UNRANKED } from '../../release/eviction/ranking.js';
import type { EntryTimes } from './entry-times.js';
import type { Stage } from './stage.js';
import type { RemovalReason } from './types.js';

export type EntryRetireReason = RemovalReason | 'open-failed';

/** What an entry needs of its cache. */
export interface EntryOwner<K, T> {
  readonly settings: SharedSettings;
  redirect(key: K, options: AcquireOptions): Promise<BaseHandle<T>>;
  onOpened(entry: Entry<K, T>, value: T): void;
  onIdle(entry: Entry<K, T>): void;
  onRetired(entry: Entry<K, T>, reason: EntryRetireReason, cause: unknown): void;
  onClosing(entry: Entry<K, T>): void;
  onClosed(entry: Entry<K, T>): void;
  timedOut(entry: Entry<K, T>, timeoutMs: number): LeaseholdError;
}

/** One load of one key, from the wait for room until its value is closed. */
export class Entry<K, T> extends SharedValue<T, EntryRetireReason> implements Ranked<K> {
  readonly owner: EntryOwner<K, T>;
  readonly key: K;
  /** Until it has been loaded, the weight that is reserved for it. */
  weight: number;
  uses = 0;
  id = UNRANKED;
  /** Cached, with no holder and no check or reset under way. Only `Capacity` writes this and the next two. */
  idle = false;
  stage: Stage<Entry<K, T>> | undefined = undefined;
  link: Link<Entry<K, T>> | undefined = undefined;
  /** The resource that the loader gave, if it gave one. */
  source: InnerResource<T> | undefined = undefined;
  /** Set while it is cached, if the cache has any of the `CacheTimes`. */
  times: EntryTimes<Entry<K, T>> | undefined = undefined;
  /** The refresh that is under way. */
  successor: Entry<K, T> | undefined = undefined;

  constructor(owner: EntryOwner<K, T>, key: K, weight: number) {
    super(owner.settings);
    this.owner = owner;
    this.key = key;
    this.weight = weight;
  }

  /** Closes a value that has just opened but is too heavy, and sends its waiters back to the cache. */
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
    return this.owner.redirect(this.key, options);
  }

  protected onOpened(value: T): void {
    this.owner.onOpened(this, value);
  }

  protected onIdle(): void {
    this.owner.onIdle(this);
  }

  protected onRetired(reason: EntryRetireReason, cause: unknown): void {
    this.owner.onRetired(this, reason, cause);
  }

  protected override onClosing(): void {
    this.owner.onClosing(this);
  }

  protected onClosed(): void {
    this.owner.onClosed(this);
  }

  protected override onNoWaiters(): void {
    if (this.state === 'new') this.retireFor('idle');
    else if (this.retiredFor === 'invalidated') this.abortIfUnwanted();
  }

  protected override timedOut(waiter: Waiter<BaseHandle<T>>): LeaseholdError {
    return this.owner.timedOut(this, waiter.timeoutMs);
  }
}
