import type { LeaseholdError } from '../../core/errors.js';
import { BaseHandle, type RevocationListener } from '../../core/handles/base-handle.js';
import type { IdleValue, Permit } from '../../core/handles/permit.js';
import { Link } from '../../core/support/list.js';
import { LentPermit, type Reclaimer, TURN_MS } from './reclaimer.js';
import type { PoolCloseReason } from './types.js';

/** What entries and their handles ask of the pool. */
export interface EntryOwner<T> {
  readonly reclaimer: Reclaimer;
  /** Closes the entry for the sake of a pool below, if it can be spared. */
  reclaim(entry: Entry<T>): void;
  returnValue(entry: Entry<T>, reusable: boolean, cause: unknown): Promise<void>;
  closeEntry(entry: Entry<T>, reason: PoolCloseReason, cause?: unknown): Promise<void>;
}

/** One open value and its history. */
export class Entry<T> implements RevocationListener, IdleValue {
  /** Its place in the pool's list of idle entries. */
  readonly link: Link<Entry<T>> = new Link(this);
  readonly owner: EntryOwner<T>;
  readonly inner: BaseHandle<T>;
  /** For events, which also speak of values that have been closed. */
  readonly value: T;
  readonly checkable: boolean;
  /** The loans of pools below that it takes up, if there are any and it may be closed for their sake. */
  readonly permits: readonly Permit[] | undefined;
  readonly openedAt: number;
  readonly expiresAt: number;
  state: 'idle' | 'held' | 'checking' | 'closed' = 'checking';
  /** How often it has been lent. */
  uses = 0;
  /** When it was last lent or given back. A check is not a use. */
  usedAt: number;
  /** When it was last seen to work. */
  verifiedAt: number;
  /** The `FreezeMeter`'s total at that time. */
  frozenMs = 0;
  /** When it may next have to give up its permits although its pool is busy. */
  turnEndsAt: number;
  retired = false;
  holder: PoolHandle<T> | undefined = undefined;
  /** The present loan, if a pool above has asked for it as a permit. */
  lentAs: LentPermit | undefined = undefined;
  /** The stack that acquired it, if leaks are being looked for. */
  acquireStack: Error | undefined = undefined;
  leakReported = false;

  constructor(owner: EntryOwner<T>, inner: BaseHandle<T>, value: T, now: number, maxLifetimeMs: number) {
    this.owner = owner;
    this.inner = inner;
    this.value = value;
    this.checkable = inner.checkable;
    const permits = inner.permits();
    this.permits = permits?.length ? permits : undefined;
    this.openedAt = this.usedAt = this.verifiedAt = now;
    this.turnEndsAt = now + TURN_MS;
    // Values that were opened together must not all expire together.
    this.expiresAt = now + maxLifetimeMs * (1 - Math.random() / 10);
    inner.listener = this;
  }

  revoke(reason: LeaseholdError): void {
    this.holder?.revoke(reason);
    void this.owner.closeEntry(this, 'broken', reason);
  }

  /** A method of its own, so that the loop does not keep the pool's lending from being inlined. */
  markPermitsInUse(): void {
    for (const permit of this.permits ?? []) permit.markInUse();
  }

  /** Whether it is to close, so that another pool gets a turn with its permits. Its own pool has `share` values. */
  passPermitsOn(share: number, now: number): boolean {
    if (now < this.turnEndsAt) return false;
    this.turnEndsAt = now + TURN_MS;
    return this.permits?.some((permit) => permit.passOn(share)) ?? false;
  }

  reclaim(): void {
    this.owner.reclaim(this);
  }

  noteUse(): void {
    this.holder?.noteUse();
  }

  retire(): void {
    this.retired = true;
    if (this.state === 'idle') void this.owner.closeEntry(this, 'retired');
    else this.holder?.retire();
  }
}

export class PoolHandle<T> extends BaseHandle<T> {
  private readonly entry: Entry<T>;

  constructor(entry: Entry<T>) {
    super(entry.inner);
    this.entry = entry;
  }

  override permits(): Permit[] {
    if (this.ended) return [];
    this.entry.lentAs ??= new LentPermit(this.entry.owner.reclaimer);
    return [this.entry.lentAs, ...(this.entry.permits ?? [])];
  }

  protected override get lender(): object {
    return this.entry.owner;
  }

  protected returnValue(reusable: boolean, cause: unknown): Promise<void> {
    return this.entry.owner.returnValue(this.entry, reusable, cause);
  }
}
