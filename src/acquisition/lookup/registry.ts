import { Context } from '../../core/context.js';
import type { LeaseholdError } from '../../core/errors.js';
import { Component } from '../../core/strategies/component.js';
import { checkArgument, checkOptions, is, type Rules } from '../../core/support/options.js';
import type { AcquireOptions } from '../../core/types.js';
import { acquireRules } from '../../core/waiting/acquire-context.js';
import type { StoreRecord } from '../../release/store/store.js';
import { type StoreClientOptions, storeClientRules, storeTtl } from '../../release/store/store-client.js';
import { checkText, escapeKey, LONGEST_KEY } from '../../release/store/text.js';
import type { SourceFactory } from './backend.js';
import { Balancer } from './balancer.js';
import { attributesRule, checkAttributes, LONGEST_ENDPOINT, makeInstance, matches, prefixOf } from './records.js';
import { ServiceRegistration } from './registration.js';
import { RegistryState } from './registry-state.js';
import { ServiceWatch } from './service-watch.js';
import type {
  Instance,
  InstanceChange,
  InstanceFilter,
  RegisterOptions,
  Registration,
  Registry,
  RegistryEvents,
  RegistryStats,
  Service,
  ServiceOptions,
  Watch,
} from './types.js';

/** Options of `registry`. */
export type RegistryOptions = StoreClientOptions;

type Query = InstanceFilter & AcquireOptions;

const filterRules: Rules<InstanceFilter> = { attributes: attributesRule };
const queryRules: Rules<Query> = { ...filterRules, ...acquireRules };
const registerRules: Rules<RegisterOptions> = { ...queryRules, ttlMs: is.positiveDuration };
const serviceRules: Rules<ServiceOptions> = { ...filterRules, openTimeoutMs: is.positiveDuration };

const compare = (a: string, b: string): number => Number(a > b) - Number(a < b);

class ServiceRegistry extends Component implements Registry {
  readonly #state: RegistryState;

  constructor(options: RegistryOptions) {
    super(new Context('registry', options, storeClientRules));
    this.#state = new RegistryState(this, options);
  }

  async register(name: string, endpoint: string, options: RegisterOptions = {}): Promise<Registration> {
    this.#check(name, options, registerRules);
    checkText(this.context.label, 'the endpoint', endpoint, LONGEST_ENDPOINT);
    const { attributes = {}, ttlMs = 15_000, ...wait } = options;
    const rejection = this.rejectionFor(wait);
    if (rejection !== undefined) return rejection;
    const instance = makeInstance(this.#state.store.newId(), name, endpoint, attributes);
    const registration = new ServiceRegistration(this.#state, instance, storeTtl(ttlMs));
    await registration.write(wait);
    return registration;
  }

  async lookup(name: string, options: Query = {}): Promise<Instance[]> {
    this.#check(name, options, queryRules);
    return this.#find(prefixOf(name), options);
  }

  async list(path = '', options: Query = {}): Promise<Instance[]> {
    this.#check(path, options, queryRules, 0);
    const below = path === '' || path.endsWith('/') ? path : `${path}/`;
    const found = await this.#find(escapeKey(path), options);
    return found.filter(({ name }) => name === path || name.startsWith(below));
  }

  watch(name: string, listener: (change: InstanceChange) => unknown, options: InstanceFilter = {}): Watch {
    this.#check(name, options, filterRules);
    checkArgument(this.context.label, 'the listener', listener, is.function);
    return new ServiceWatch(this.#state, name, options.attributes, { changed: (change) => listener(change) });
  }

  resource<T>(name: string, make: SourceFactory<T>, options: ServiceOptions = {}): Service<T> {
    this.#check(name, options, serviceRules);
    checkArgument(this.context.label, 'the second argument', make, is.function);
    return new Balancer(this.#state, name, make, options);
  }

  /** No name is empty, so this prefix finds nothing. */
  override async ready(options?: AcquireOptions): Promise<void> {
    await this.#list(prefixOf(''), options);
  }

  stats(): RegistryStats {
    const { stats } = this.#state;
    return { ...stats, totals: { ...stats.totals } };
  }

  on<Name extends keyof RegistryEvents>(name: Name, listener: (event: RegistryEvents[Name]) => unknown): () => void {
    return this.#state.events.on(name, listener);
  }

  protected get drained(): boolean {
    return this.#state.store.idle;
  }

  protected stop(reason: LeaseholdError): void {
    const { retries, children, store } = this.#state;
    retries.stop();
    for (const child of [...children]) this.track(child.close({ timeoutMs: Infinity }));
    store.stop(reason);
  }

  protected force(): void {
    this.#state.store.force();
    for (const child of [...this.#state.children]) void child.close({ timeoutMs: 0 });
  }

  #list(prefix: string, options: AcquireOptions | undefined): Promise<StoreRecord[]> {
    return this.#state.store.callUntilAnswered((store, request) => store.list(prefix, request), options);
  }

  #check(name: string, options: InstanceFilter, rules: Rules<InstanceFilter>, shortest = 1): void {
    const { label } = this.context;
    if (this.closed) throw this.closedError();
    checkText(label, 'the name', name, LONGEST_KEY, shortest);
    checkOptions(label, options, rules);
    checkAttributes(label, options.attributes ?? {});
  }

  async #find(prefix: string, { attributes, ...wait }: Query): Promise<Instance[]> {
    return this.#state
      .parseRecords(await this.#list(prefix, wait))
      .flatMap((record) => (record.instance !== undefined && record.leftMs > 0 ? [record.instance] : []))
      .filter((instance) => matches(instance, attributes))
      .sort((a, b) => compare(a.name, b.name) || compare(a.endpoint, b.endpoint) || compare(a.id, b.id));
  }
}

/** The Lookup pattern: the processes that share `options.store` register their services and find each other's. */
export function registry(options: RegistryOptions = {}): Registry {
  return new ServiceRegistry(options);
}
