import { BaseHandle, type HookResult } from '../handles/base-handle.js';
import type { Permit } from '../handles/permit.js';
import { Link } from '../support/list.js';

/** What a handle asks of the `SharedValue` that it holds. */
export interface SharedOwner<T> {
  readonly settings: { readonly context: { readonly label: string } };
  readonly passive: boolean;
  readonly value: T | undefined;
  checkExpiry(): void;
  resetForHolder(): HookResult | Promise<HookResult>;
  markUnusable(cause: unknown): void;
  updateRef(): void;
  returnValue(handle: SharedHandle<T>, reusable: boolean, cause: unknown): Promise<void>;
}

/** One of any number of holds on the same value. */
export class SharedHandle<T> extends BaseHandle<T> {
  readonly link: Link<SharedHandle<T>> = new Link(this);
  readonly shared: SharedOwner<T>;
  /** When the hold began. Set only by a strategy that reports how long its values are held. */
  lentAt: number | undefined = undefined;
  /** Whether this holder wants the value to keep the process alive. */
  hasRef = true;

  constructor(shared: SharedOwner<T>, inner: BaseHandle<T> | undefined) {
    super(inner);
    this.shared = shared;
  }

  override reset(): HookResult | Promise<HookResult> {
    return this.shared.resetForHolder();
  }

  override announceDiscard(cause: unknown): void {
    if (this.ended) return;
    this.retired = true;
    this.shared.markUnusable(cause);
  }

  override checkExpiry(): void {
    this.shared.checkExpiry();
  }

  /** The value stays open when one holder leaves. */
  override permits(): Permit[] {
    return [];
  }

  override setRef(on: boolean): void {
    if (on === this.hasRef || this.ended) return;
    this.hasRef = on;
    this.shared.updateRef();
  }

  protected override get lender(): string {
    return this.shared.settings.context.label;
  }

  protected override read(): T {
    return this.shared.passive ? (this.shared.value as T) : super.read();
  }

  protected returnValue(reusable: boolean, cause: unknown): Promise<void> {
    return this.shared.returnValue(this, reusable, cause);
  }
}
