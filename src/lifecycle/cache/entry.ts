import type { LeaseholdError } from '../../core/errors.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import type { SharedSettings } from '../../core/strategies/shared-options.js';
import { SharedStatus } from '../../core/strategies/shared-status.js';
import { SharedValue } from '../../core/strategies/shared-value.js';
import type { Link } from '../../core/support/list.js';
import type { AcquireOptions } from '../../core/types.js';
import type { Waiter } from '../../core/waiting/wait-queue.js';
import { type Ranked, UNRANKED } from '../../release/eviction/ranking.js';
import type { EntryTimes } from './entry-times.js';
import type { LoadedSource } from './loaded-sources.js';
import type { Stage } from './stage.js';
import type { RemovalReason } from './types.js';

export type EntryRetireReason = RemovalReason | 'open-failed';

/** What an entry needs of its cache. */
export interface EntryOwner<K, T> {
  readonly settings: SharedSettings;
  /** The one status that all its idle plain data shares. It is never changed. */
  readonly idleData: Readonly<EntryStatus<K, T>>;
  redirect(key: K, options: AcquireOptions): Promise<BaseHandle<T>>;
  onOpened(entry: Entry<K, T>, value: T): void;
  onIdle(entry: Entry<K, T>): void;
  onRetired(entry: Entry<K, T>, reason: EntryRetireReason, cause: unknown): void;
  onClosing(entry: Entry<K, T>): void;
  onClosed(entry: Entry<K, T>): void;
  timedOut(entry: Entry<K, T>, timeoutMs: number): LeaseholdError;
}

/** The fields of an entry that are the same for all idle plain data. */
export class EntryStatus<K, T> extends SharedStatus<T, EntryRetireReason> {
  readonly owner: EntryOwner<K, T>;
  stage: Stage<Entry<K, T>> | undefined = undefined;
  link: Link<Entry<K, T>> | undefined = undefined;
  source: LoadedSource<T> | undefined = undefined;
  successor: Entry<K, T> | undefined = undefined;
  inLoader = false;

  constructor(owner: EntryOwner<K, T>) {
    super(owner.settings);
    this.owner = owner;
  }

  /** That of plain data in the stage `cached`, which has no handle and no refresh. */
  static idleData<K, T>(owner: EntryOwner<K, T>, cached: Stage<Entry<K, T>> | undefined): EntryStatus<K, T> {
    const status = new EntryStatus(owner);
    status.state = 'open';
    status.passive = true;
    status.stage = cached;
    return status;
  }
}

/** One load of one key, from the wait for room until its value is closed. Each field costs 8 bytes for each key. */
export class Entry<K, T> extends SharedValue<T, EntryRetireReason, EntryStatus<K, T>> implements Ranked<K> {
  readonly key: K;
  /** Until it has been loaded, the weight that is reserved for it. */
  weight: number;
  uses = 0;
  id = UNRANKED;
  /** Cached, with no holder and no check or reset under way. Only `Capacity` writes this, `stage` and `link`. */
  idle = false;
  /** Set while it is cached, if the cache has any of the `CacheTimes`. */
  times: EntryTimes<Entry<K, T>> | undefined = undefined;

  constructor(owner: EntryOwner<K, T>, key: K, weight: number) {
    super(new EntryStatus(owner));
    this.key = key;
    this.weight = weight;
  }

  get owner(): EntryOwner<K, T> {
    return this.status.owner;
  }

  get stage(): Stage<Entry<K, T>> | undefined {
    return this.status.stage;
  }

  set stage(stage: Stage<Entry<K, T>> | undefined) {
    this.edit().stage = stage;
  }

  get link(): Link<Entry<K, T>> | undefined {
    return this.status.link;
  }

  set link(link: Link<Entry<K, T>> | undefined) {
    this.edit().link = link;
  }

  /** The resource that the loader gave, if it gave one. */
  get source(): LoadedSource<T> | undefined {
    return this.status.source;
  }

  set source(source: LoadedSource<T> | undefined) {
    this.edit().source = source;
  }

  /** The refresh that is under way. */
  get successor(): Entry<K, T> | undefined {
    return this.status.successor;
  }

  set successor(successor: Entry<K, T> | undefined) {
    this.edit().successor = successor;
  }

  /** Whether its loader has been called, and has not returned. */
  get inLoader(): boolean {
    return this.status.inLoader;
  }

  set inLoader(inLoader: boolean) {
    this.edit().inLoader = inLoader;
  }

  /** The handle on its value, while that is open and not plain data. */
  get inner(): BaseHandle<T> | undefined {
    return this.status.inner;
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

  protected override edit(): EntryStatus<K, T> {
    const { owner, stage } = this.status;
    if (this.status === owner.idleData) this.status = EntryStatus.idleData(owner, stage);
    return this.status;
  }

  protected redirect(options: AcquireOptions): Promise<BaseHandle<T>> {
    return this.owner.redirect(this.key, options);
  }

  protected onOpened(value: T): void {
    this.owner.onOpened(this, value);
  }

  protected onIdle(): void {
    const { status } = this;
    const { owner } = status;
    if (status !== owner.idleData && status.source === undefined && status.successor === undefined) {
      this.status = owner.idleData;
    }
    owner.onIdle(this);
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

  protected override timedOut(waiter: Waiter<BaseHandle<T>, boolean>): LeaseholdError {
    return this.owner.timedOut(this, waiter.timeoutMs);
  }
}
