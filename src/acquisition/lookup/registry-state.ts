import type { Context } from '../../core/context.js';
import type { LeaseholdError } from '../../core/errors.js';
import { Events } from '../../core/support/events.js';
import { describe } from '../../core/support/redact.js';
import type { CloseOptions } from '../../core/types.js';
import { Retries } from '../../release/store/removal-retries.js';
import type { StoreRecord } from '../../release/store/store.js';
import { StoreUser, type StoreUserOptions } from '../../release/store/store-client.js';
import { read, type Sighting } from './records.js';
import type { RegistryEvents, RegistryStats } from './types.js';

/** A registration, watch or resource, which ends with its registry. */
export interface Part {
  close(options: CloseOptions): Promise<void>;
}

/** What the parts of one registry share. */
export class Directory extends StoreUser {
  readonly events: Events<RegistryEvents>;
  readonly counts: RegistryStats = {
    registrations: 0,
    watches: 0,
    instances: 0,
    totals: { registered: 0, deregistered: 0, added: 0, changed: 0, removed: 0, openFailed: 0, storeFailed: 0 },
  };
  readonly parts = new Set<Part>();
  readonly retries: Retries;
  #warnedAt = -Infinity;

  constructor(context: Context, options: StoreUserOptions) {
    super(context, options);
    this.retries = new Retries(context);
    this.events = new Events(context, Object.keys(this.counts.totals) as (keyof RegistryEvents)[]);
  }

  report<Name extends keyof RegistryEvents>(name: Name, event: RegistryEvents[Name]): void {
    this.counts.totals[name]++;
    this.events.emit(name, event);
  }

  /** Leaves out what it cannot read, or one instance of a newer version would hide all the others. */
  read(records: readonly StoreRecord[]): Sighting[] {
    return records.flatMap((record) => {
      try {
        return read(record);
      } catch (err) {
        const now = this.context.clock.now();
        if (now - this.#warnedAt < 60_000) return [];
        this.#warnedAt = now;
        this.context.log('warn', 'record-refused', `left out an instance: ${describe(err)}`, { err });
        return [];
      }
    });
  }

  protected override stop(reason: LeaseholdError): void {
    this.retries.stop();
    for (const part of [...this.parts]) this.track(part.close({ timeoutMs: Infinity }));
    super.stop(reason);
  }

  protected override force(reason: LeaseholdError): void {
    super.force(reason);
    for (const part of [...this.parts]) void part.close({ timeoutMs: 0 });
  }

  protected storeFailed(error: unknown): void {
    this.report('storeFailed', { error });
  }
}
