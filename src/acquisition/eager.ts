import { Context } from '../core/context.js';
import { isPermanent, type LeaseholdError } from '../core/errors.js';
import { adopt } from '../core/recipes/adopt.js';
import { type SharedOptions, sharedRules } from '../core/strategies/shared-options.js';
import type { InnerResource } from '../core/strategies/strategy.js';
import { ReopenPacer } from '../core/time/reopen-pacer.js';
import type { AcquireOptions, Source } from '../core/types.js';
import type { EntryRetireReason } from './entry.js';
import { SharedResource } from './shared-resource.js';
import type { Shared } from './types.js';

export class EagerResource<T> extends SharedResource<T> {
  readonly #pacer: ReopenPacer;
  #openedAt = -Infinity;

  constructor(context: Context, source: InnerResource<T>, options: SharedOptions) {
    super(context, source, options);
    this.#pacer = new ReopenPacer(context, () => this.openCurrent());
    this.ensureCurrent();
    this.openCurrent();
  }

  override get lastFailure(): unknown {
    return this.#pacer.failure;
  }

  override async ready(options?: AcquireOptions): Promise<void> {
    const handle = await this.acquire(await this.sourcesReady(options));
    await handle.release();
  }

  override onOpened(): void {
    this.#openedAt = this.context.clock.now();
    this.#pacer.opened();
  }

  override retriesAfter(error: unknown): boolean {
    return !this.closed && !isPermanent(error);
  }

  override onRetired(reason: EntryRetireReason, cause: unknown): void {
    super.onRetired(reason, cause);
    if (this.closed) return;
    this.ensureCurrent();
    if (reason === 'open-failed') this.#pacer.openFailed(cause);
    else {
      if (reason !== 'discarded') this.#pacer.valueDied(this.#openedAt, 1);
      this.openCurrent();
    }
  }

  protected override openCurrent(): void {
    if (this.#pacer.mayOpen((this.current?.waiting ?? 0) > 0)) super.openCurrent();
  }

  protected override stop(reason: LeaseholdError): void {
    this.#pacer.stop();
    super.stop(reason);
  }
}

/**
 * Opens one shared value now, and again in the background whenever it is lost. Callers wait through
 * transient failures.
 */
export function eager<T>(source: Source<T>, options: SharedOptions = {}): Shared<T> {
  const context = new Context('eager', options, sharedRules);
  return new EagerResource(context, adopt(source, context), options);
}
