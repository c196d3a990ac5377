import type { Observable } from '../../core/support/events.js';
import type { AcquireOptions, CloseOptions, Resource, Source } from '../../core/types.js';

/** What an instance says about itself. As JSON, up to 4,096 characters. */
export type Attributes = Readonly<Record<string, string | number | boolean>>;

/** One registered provider of a service. */
export interface Instance {
  /** Unique to one `register` call. */
  readonly id: string;
  readonly name: string;
  readonly endpoint: string;
  readonly attributes: Attributes;
}

/** Options of `register`. `signal` and `timeoutMs` bound the wait for the first write. */
export interface RegisterOptions extends AcquireOptions {
  attributes?: Attributes | undefined;
  /** How long the instance stays listed after its process has died. Default 15 s. */
  ttlMs?: number | undefined;
}

/** An instance's entry in the registry. It is renewed, and put back after an outage, until it is released. */
export interface Registration extends AsyncDisposable {
  readonly instance: Instance;
  /** Replaces the attributes. Even if it rejects, by abort, timeout or refusal, the next write carries them. */
  update(attributes: Attributes, options?: AcquireOptions): Promise<void>;
  /** Takes the instance out. Never rejects: if the store cannot be told now, it is told in the background. */
  release(): Promise<void>;
}

/** Chooses among the instances of a name. */
export interface InstanceFilter {
  /** Only instances that have all of these, with equal values. */
  attributes?: Attributes | undefined;
}

/** What a watch reports. */
export interface InstanceChange {
  readonly type: 'added' | 'changed' | 'removed';
  readonly instance: Instance;
}

/** The instances of one name, kept up to date. */
export interface Watch extends AsyncDisposable {
  /** As last reported to the listener. */
  readonly instances: readonly Instance[];
  /** Waits until the instances that were there at the start have been reported. */
  ready(options?: AcquireOptions): Promise<void>;
  close(): Promise<void>;
}

/** Options of `registry.resource`. */
export interface ServiceOptions extends InstanceFilter {
  /** How long one instance may take to give a value while there are others to try, up to half of the time left. Default 3 s. */
  openTimeoutMs?: number | undefined;
}

/** A resource whose values come from the live instances of a name. */
export interface Service<T> extends Resource<T> {
  /** Waits until the store has said which instances there are, even if there are none. */
  ready(options?: AcquireOptions): Promise<void>;
}

/** A registry's events. Each watch and each resource reports `added`, `changed` and `removed` for itself. */
export interface RegistryEvents {
  registered: { instance: Instance };
  deregistered: { instance: Instance };
  added: { instance: Instance };
  changed: { instance: Instance };
  removed: { instance: Instance };
  /** A resource got no value from this instance. */
  openFailed: { instance: Instance; error: unknown };
  storeFailed: { error: unknown };
}

/** What this process has in a registry now, and how many of each event there have been. */
export interface RegistryStats {
  registrations: number;
  /** Including those behind resources. */
  watches: number;
  /** Known to those watches. */
  instances: number;
  totals: Record<keyof RegistryEvents, number>;
}

/** Services register their endpoints here, and clients look them up. */
export interface Registry extends Observable<RegistryEvents>, AsyncDisposable {
  /** Lists `endpoint` (up to 2,048 characters) under `name` (up to 256) for as long as this process lives. */
  register(name: string, endpoint: string, options?: RegisterOptions): Promise<Registration>;
  /** The live instances of exactly this name. */
  lookup(name: string, options?: InstanceFilter & AcquireOptions): Promise<Instance[]>;
  /** The live instances at or below a path, sorted by name: `a/b` covers `a/b/c`, but not `a/bc`. By default, all. */
  list(path?: string, options?: InstanceFilter & AcquireOptions): Promise<Instance[]>;
  /** Reports each instance of a name as added, and from then on each difference. */
  watch(name: string, listener: (change: InstanceChange) => unknown, options?: InstanceFilter): Watch;
  /** `make` is called once for each instance that is used. What it gives is closed when that instance has gone. */
  resource<T>(
    name: string,
    make: (endpoint: string, instance: Instance) => Source<T>,
    options?: ServiceOptions,
  ): Service<T>;
  /** Waits until the store has answered. */
  ready(options?: AcquireOptions): Promise<void>;
  stats(): RegistryStats;
  /** Releases the registrations, ends the watches and closes the resources. */
  close(options?: CloseOptions): Promise<void>;
}
