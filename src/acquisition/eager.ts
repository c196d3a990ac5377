import { Context } from '../core/context.js';
import { isPermanent, type LeaseholdError } from '../core/errors.js';
import { adopt } from '../core/recipes/adopt.js';
import { type SharedOptions, sharedRules } from '../core/strategies/shared-options.js';
import type { RetireReason } from '../core/strategies/shared-value.js';
import type { InnerResource } from '../core/strategies/strategy.js';
import { ReopenPacer } from '../core/time/reopen-pacer.js';
import type { AcquireOptions, Source } from '../core/types.js';
import type { Shared } from './lazy.js';
import { Slot } from './slot.js';

export class EagerSlot<T> extends Slot<T> {
  readonly #pacer: ReopenPacer;
  #openedAt = -Infinity;

  constructor(context: Context, source: InnerResource<T>, options: SharedOptions) {
    super(context, source, options);
    this.#pacer = new ReopenPacer(context, () => this.fill());
    this.occupy();
    this.fill();
  }

  override get failure(): unknown {
    return this.#pacer.failure;
  }

  override async ready(options?: AcquireOptions): Promise<void> {
    const handle = await this.acquire(await this.sourcesReady(options));
    await handle.release();
  }

  override opened(): void {
    super.opened();
    this.#openedAt = this.context.clock.now();
    this.#pacer.opened();
  }

  override outlasts(error: unknown): boolean {
    return !this.closed && !isPermanent(error);
  }

  override vacated(reason: RetireReason | 'idle', cause: unknown): void {
    super.vacated(reason, cause);
    if (this.closed) return;
    this.occupy();
    if (reason === 'open-failed') this.#pacer.openFailed(cause);
    else {
      if (reason !== 'discarded') this.#pacer.valueDied(this.#openedAt, 1);
      this.fill();
    }
  }

  protected override fill(): void {
    if (this.#pacer.mayOpen((this.current?.waiting ?? 0) > 0)) super.fill();
  }

  protected override stop(reason: LeaseholdError): void {
    this.#pacer.stop();
    super.stop(reason);
  }
}

/** Opens one shared value now, and again in the background whenever it is lost. Callers wait through passing failures. */
export function eager<T>(source: Source<T>, options: SharedOptions = {}): Shared<T> {
  const context = new Context('eager', options, sharedRules);
  return new EagerSlot(context, adopt(source, context), options);
}
