import type { Context } from '../../core/context.js';
import type { Component } from '../../core/strategies/component.js';
import { Events } from '../../core/support/events.js';
import { describe } from '../../core/support/redact.js';
import type { CloseOptions } from '../../core/types.js';
import { RemovalRetries } from '../../release/store/removal-retries.js';
import type { StoreRecord } from '../../release/store/store.js';
import { StoreClient, type StoreClientOptions } from '../../release/store/store-client.js';
import { type InstanceRecord, parseRecord } from './records.js';
import type { RegistryEvents, RegistryStats } from './types.js';

const WARN_EVERY_MS = 60_000;

/** A registration, watch or resource, which closes with its registry. */
export interface RegistryChild {
  close(options: CloseOptions): Promise<void>;
}

/** What the registrations, watches and resources of one registry share. */
export class RegistryState {
  readonly registry: Component;
  readonly context: Context;
  readonly store: StoreClient;
  readonly retries: RemovalRetries;
  readonly children = new Set<RegistryChild>();
  readonly events: Events<RegistryEvents>;
  readonly stats: RegistryStats = {
    registrations: 0,
    watches: 0,
    instances: 0,
    totals: { registered: 0, deregistered: 0, added: 0, changed: 0, removed: 0, openFailed: 0, storeFailed: 0 },
  };
  #warnedAt = -Infinity;

  constructor(registry: Component, options: StoreClientOptions) {
    this.registry = registry;
    this.context = registry.context;
    this.store = new StoreClient(registry, options, (error) => this.report('storeFailed', { error }));
    this.retries = new RemovalRetries(this.context);
    this.events = new Events(this.context, Object.keys(this.stats.totals) as (keyof RegistryEvents)[]);
  }

  report<Name extends keyof RegistryEvents>(name: Name, event: RegistryEvents[Name]): void {
    this.stats.totals[name]++;
    this.events.emit(name, event);
  }

  /** Leaves out what it cannot read, or one instance of a newer version would hide all the others. */
  parseRecords(records: readonly StoreRecord[]): InstanceRecord[] {
    return records.flatMap((record) => {
      try {
        return parseRecord(record);
      } catch (err) {
        const now = this.context.clock.now();
        if (now - this.#warnedAt < WARN_EVERY_MS) return [];
        this.#warnedAt = now;
        this.context.log('warn', 'record-refused', `left out an instance: ${describe(err)}`, { err });
        return [];
      }
    });
  }
}
