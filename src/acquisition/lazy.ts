import { Context } from '../core/context.js';
import type { LeaseholdError } from '../core/errors.js';
import { adopt } from '../core/recipes/adopt.js';
import { type SharedOptions, sharedRules } from '../core/strategies/shared-options.js';
import type { InnerResource } from '../core/strategies/strategy.js';
import { is, type Rules } from '../core/support/options.js';
import { Alarm } from '../core/time/clock.js';
import type { Source } from '../core/types.js';
import { SharedResource } from './shared-resource.js';
import type { Shared } from './types.js';

/** Options of `lazy`. */
export interface LazyOptions extends SharedOptions {
  /** The value closes after this long without a holder, and opens again on demand. Default never. */
  idleTimeoutMs?: number | undefined;
}

const rules: Rules<LazyOptions> = { idleTimeoutMs: is.duration, ...sharedRules };

export class LazyResource<T> extends SharedResource<T> {
  readonly #idleTimeoutMs: number;
  readonly #alarm: Alarm;
  #closeAt = Infinity;

  constructor(context: Context, source: InnerResource<T>, options: LazyOptions) {
    super(context, source, options);
    this.#idleTimeoutMs = options.idleTimeoutMs ?? Infinity;
    this.#alarm = new Alarm(context.clock, () => this.#closeIfIdle());
  }

  override onIdle(): void {
    if (this.#idleTimeoutMs === Infinity) return;
    this.#closeAt = this.context.clock.now() + this.#idleTimeoutMs;
    this.#alarm.by(this.#closeAt);
  }

  protected override stop(reason: LeaseholdError): void {
    this.#alarm.cancel();
    super.stop(reason);
  }

  #closeIfIdle(): void {
    if (this.current?.state !== 'open' || this.current.held) return;
    if (this.context.clock.now() >= this.#closeAt) this.current.retireFor('idle');
    else this.#alarm.by(this.#closeAt);
  }
}

/** Opens one shared value on first use. A failure is not remembered; a broken or discarded value is replaced. */
export function lazy<T>(source: Source<T>, options: LazyOptions = {}): Shared<T> {
  const context = new Context('lazy', options, rules);
  return new LazyResource(context, adopt(source, context), options);
}
