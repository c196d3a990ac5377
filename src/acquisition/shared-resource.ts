import type { Context } from '../core/context.js';
import type { LeaseholdError } from '../core/errors.js';
import type { BaseHandle } from '../core/handles/base-handle.js';
import { SharedHandle } from '../core/strategies/shared-handle.js';
import { type SharedOptions, SharedSettings } from '../core/strategies/shared-options.js';
import { type InnerResource, Strategy } from '../core/strategies/strategy.js';
import type { AcquireOptions } from '../core/types.js';
import { Entry, type EntryOwner, type EntryRetireReason } from './entry.js';
import { Monitor } from './monitor.js';
import type { Shared, SharedEvents, SharedStats } from './types.js';

/**
 * Lends one value to all callers, and replaces it when it is retired. `lazy` and `eager` differ in
 * when they open it.
 */
export abstract class SharedResource<T> extends Strategy<T> implements Shared<T>, EntryOwner<T> {
  readonly settings: SharedSettings;
  readonly monitor: Monitor<T>;
  /** Where new callers go. */
  protected current: Entry<T> | undefined;
  readonly #source: InnerResource<T>;
  /** The current value, and earlier ones that are still held or closing. */
  readonly #entries = new Set<Entry<T>>();

  constructor(context: Context, source: InnerResource<T>, options: SharedOptions) {
    super(context, [source]);
    this.#source = source;
    this.settings = new SharedSettings(context, options);
    this.monitor = new Monitor(context);
  }

  acquire(options?: AcquireOptions): Promise<BaseHandle<T>> {
    const refusal = this.rejectionFor(options);
    if (refusal !== undefined) return refusal;
    const handle = this.current?.tryLend();
    if (handle !== undefined) return Promise.resolve(this.#reportAcquired(handle));
    const since = this.context.clock.now();
    return this.#wait(options).then((lent) => this.#reportAcquired(lent, since));
  }

  tryLend(): BaseHandle<T> | undefined {
    const handle = this.closed ? undefined : this.current?.tryLend();
    return handle && this.#reportAcquired(handle);
  }

  stats(): SharedStats {
    const { current } = this;
    const totals = { ...this.monitor.totals };
    const open = current?.state === 'open' || current?.state === 'validating';
    const state = current === undefined ? 'closed' : open ? 'open' : 'opening';
    return { state, held: current?.held ?? false, waiting: current?.waiting ?? 0, opened: totals.opened, totals };
  }

  on<Name extends keyof SharedEvents<T>>(name: Name, listener: (event: SharedEvents<T>[Name]) => unknown): () => void {
    return this.monitor.events.on(name, listener);
  }

  // For the entries.

  get lastFailure(): unknown {
    return undefined;
  }

  retriesAfter(_error: unknown): boolean {
    return false;
  }

  /** Like `acquire`, but reports nothing: the caller's first `acquire` will. */
  redirect(options: AcquireOptions): Promise<BaseHandle<T>> {
    return Promise.resolve(this.rejectionFor(options) ?? this.current?.tryLend() ?? this.#wait(options));
  }

  onOpened(): void {}

  onIdle(): void {}

  onRetired(reason: EntryRetireReason, err: unknown): void {
    this.current = undefined;
    if (!this.closed && (reason === 'broken' || reason === 'check-failed')) {
      this.context.log('warn', 'value-closed', `closes its value (${reason}).`, { reason, err });
    }
  }

  onClosed(entry: Entry<T>): void {
    this.#entries.delete(entry);
    this.openCurrent();
    this.checkDrained();
  }

  protected ensureCurrent(): Entry<T> {
    if (this.current === undefined) {
      this.current = new Entry(this);
      this.#entries.add(this.current);
    }
    return this.current;
  }

  /** Does nothing while an earlier value is closing, since both may need the same port or lock. */
  protected openCurrent(): void {
    const { current } = this;
    if (current?.state !== 'new') return;
    for (const other of this.#entries) if (other !== current && (!other.held || other.retiredFor === 'broken')) return;
    current.open(this.#source);
  }

  protected get drained(): boolean {
    return this.#entries.size === 0;
  }

  protected stop(reason: LeaseholdError): void {
    for (const entry of [...this.#entries]) entry.fail('shutdown', reason);
  }

  protected force(reason: LeaseholdError): void {
    let held = 0;
    for (const entry of [...this.#entries]) held += entry.revoke(reason);
    if (held > 0) this.reportForced(held);
  }

  #wait(options: AcquireOptions | undefined): Promise<BaseHandle<T>> {
    const waiting = this.ensureCurrent().wait(options);
    this.openCurrent();
    return waiting;
  }

  /** A handle that was revoked on its way to the caller counts as neither acquired nor released. */
  #reportAcquired(handle: BaseHandle<T>, since?: number): BaseHandle<T> {
    if (handle instanceof SharedHandle && !handle.ended) {
      const now = this.context.clock.now();
      handle.lentAt = now;
      this.monitor.report('acquired', { value: handle.shared.value, waitMs: now - (since ?? now) });
    }
    return handle;
  }
}
