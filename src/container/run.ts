import type { LeaseholdError } from '../core/errors.js';
import type { CloseOptions } from '../core/types.js';
import { Lifetime } from './lifetime.js';

/** A container's singletons, from a start to a close. Closing waits for the open scopes, then forces them. */
export class Run extends Lifetime {
  readonly scopes = new Set<Lifetime>();
  /** Aborts the start. */
  readonly starting = new AbortController();
  started = false;
  /** Every instance has been closed. `closed` is set as soon as closing begins. */
  finished = false;

  /** Closes, and then sets `finished`. */
  async end(options: CloseOptions | undefined): Promise<void> {
    await this.close(options);
    this.finished = true;
  }

  protected override get drained(): boolean {
    return super.drained && this.scopes.size === 0;
  }

  protected stop(reason: LeaseholdError): void {
    this.starting.abort(reason);
  }

  protected force(): void {
    this.abandonFactories();
    const open = [...this.scopes].filter((scope) => !scope.closed).length;
    if (open > 0) {
      const message = `reached its close deadline and ends ${open} open scope${open === 1 ? '' : 's'}.`;
      this.context.log('warn', 'scopes-forced', message, { scopes: open });
    }
    for (const scope of [...this.scopes]) {
      // One grace period covers the scopes and the singletons together.
      scope.graceMs = Math.min(scope.graceMs, this.graceMs / 2);
      void scope.close({ timeoutMs: 0 });
    }
    if (this.scopes.size > 0) this.graceMs /= 2;
  }
}
