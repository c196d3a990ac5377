import type { Context } from '../core/context.js';
import type { LeaseholdError } from '../core/errors.js';
import type { BaseHandle } from '../core/handles/base-handle.js';
import { type SharedOptions, SharedSettings } from '../core/strategies/shared-options.js';
import { type RetireReason, SharedValue } from '../core/strategies/shared-value.js';
import { type InnerResource, Strategy } from '../core/strategies/strategy.js';
import type { AcquireOptions } from '../core/types.js';

/** The state of a strategy that shares one value. */
export interface SlotStats {
  /** `opening` includes the pause before a retry. */
  state: 'closed' | 'opening' | 'open';
  /** Whether anyone holds the current value. */
  held: boolean;
  waiting: number;
  /** How many values have been opened so far. */
  opened: number;
}

export class Occupant<T> extends SharedValue<T, 'idle'> {
  readonly #slot: Slot<T>;

  constructor(slot: Slot<T>) {
    super(slot.settings);
    this.#slot = slot;
  }

  protected redirect(options: AcquireOptions): Promise<BaseHandle<T>> {
    return this.#slot.acquire(options);
  }

  protected onOpened(): void {
    this.#slot.opened();
  }

  protected onIdle(): void {
    this.#slot.idle();
  }

  protected onRetired(reason: RetireReason | 'idle', cause: unknown): void {
    this.#slot.vacated(reason, cause);
  }

  protected onClosed(): void {
    this.#slot.gone(this);
  }

  protected override retriesAfter(error: unknown): boolean {
    return this.#slot.outlasts(error);
  }

  protected override lastFailure(): unknown {
    return this.#slot.failure;
  }
}

/** A place for one shared value at a time. `lazy` and `eager` differ only in when they fill it. */
export abstract class Slot<T> extends Strategy<T> {
  readonly settings: SharedSettings;
  /** Where new callers go. */
  protected current: Occupant<T> | undefined;
  readonly #source: InnerResource<T>;
  /** The current value, and earlier ones that are still held or closing. */
  readonly #occupants = new Set<Occupant<T>>();
  #opened = 0;

  constructor(context: Context, source: InnerResource<T>, options: SharedOptions) {
    super(context, [source]);
    this.#source = source;
    this.settings = new SharedSettings(context, options);
  }

  acquire(options?: AcquireOptions): Promise<BaseHandle<T>> {
    const refusal = this.rejectionFor(options);
    if (refusal !== undefined) return refusal;
    const handle = this.current?.tryLend();
    if (handle !== undefined) return Promise.resolve(handle);
    const waiting = this.occupy().wait(options);
    this.fill();
    return waiting;
  }

  /** Why the last open failed, if callers are made to wait for a retry. */
  get failure(): unknown {
    return undefined;
  }

  stats(): SlotStats {
    const { current } = this;
    const open = current?.state === 'open' || current?.state === 'validating';
    const state = current === undefined ? 'closed' : open ? 'open' : 'opening';
    return { state, held: current?.held ?? false, waiting: current?.waiting ?? 0, opened: this.#opened };
  }

  /** The current value has neither a holder nor a waiter. */
  idle(): void {}

  opened(): void {
    this.#opened++;
  }

  /** The current value takes no more callers. */
  vacated(reason: RetireReason | 'idle', err: unknown): void {
    this.current = undefined;
    if (!this.closed && (reason === 'broken' || reason === 'check-failed')) {
      this.context.log('warn', 'value-closed', `closes its value (${reason}).`, { reason, err });
    }
  }

  gone(occupant: Occupant<T>): void {
    this.#occupants.delete(occupant);
    this.fill();
    this.checkDrained();
  }

  /** Whether waiters sit out this failure to open. */
  outlasts(_error: unknown): boolean {
    return false;
  }

  protected occupy(): Occupant<T> {
    if (this.current === undefined) {
      this.current = new Occupant(this);
      this.#occupants.add(this.current);
    }
    return this.current;
  }

  /** Opens the current value, once an earlier one that no one holds is out of the way: both may need one port or lock. */
  protected fill(): void {
    const { current } = this;
    if (current?.state !== 'new') return;
    for (const other of this.#occupants)
      if (other !== current && (!other.held || other.retiredFor === 'broken')) return;
    current.open(this.#source);
  }

  protected get drained(): boolean {
    return this.#occupants.size === 0;
  }

  protected stop(reason: LeaseholdError): void {
    for (const occupant of [...this.#occupants]) occupant.fail('shutdown', reason);
  }

  protected force(reason: LeaseholdError): void {
    let held = 0;
    for (const occupant of [...this.#occupants]) held += occupant.revoke(reason);
    if (held > 0) this.reportForced(held);
  }
}
