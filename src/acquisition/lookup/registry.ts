import { Context } from '../../core/context.js';
import { checkArgument, checkOptions, is, type Rules } from '../../core/support/options.js';
import type { AcquireOptions } from '../../core/types.js';
import { acquireRules } from '../../core/waiting/acquire-context.js';
import { type StoreUserOptions, storable, storeUserRules } from '../../release/store/store-client.js';
import { checkText, escapeKey, LONGEST_KEY } from '../../release/store/text.js';
import type { Make } from './backend.js';
import { Balancer } from './balancer.js';
import { attributesRule, checkAttributes, freeze, LONGEST_ENDPOINT, matches, prefixOf } from './records.js';
import { Registrant } from './registration.js';
import { Directory } from './registry-state.js';
import { View } from './service-watch.js';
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
export type RegistryOptions = StoreUserOptions;

type Query = InstanceFilter & AcquireOptions;

const filterRules: Rules<InstanceFilter> = { attributes: attributesRule };
const queryRules: Rules<Query> = { ...filterRules, ...acquireRules };
const registerRules: Rules<RegisterOptions> = { ...queryRules, ttlMs: is.positiveDuration };
const serviceRules: Rules<ServiceOptions> = { ...filterRules, openTimeoutMs: is.positiveDuration };

const compare = (a: string, b: string): number => Number(a > b) - Number(a < b);

class ServiceRegistry extends Directory implements Registry {
  async register(name: string, endpoint: string, options: RegisterOptions = {}): Promise<Registration> {
    this.#check(name, options, registerRules);
    checkText(this.context.label, 'the endpoint', endpoint, LONGEST_ENDPOINT);
    const { attributes = {}, ttlMs = 15_000, ...wait } = options;
    const refusal = this.rejectionFor(wait);
    if (refusal !== undefined) return refusal;
    const registrant = new Registrant(this, freeze(this.newId(), name, endpoint, attributes), storable(ttlMs));
    await registrant.write(wait);
    return registrant;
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
    return new View(this, name, options.attributes, { changed: (change) => listener(change) });
  }

  resource<T>(name: string, make: Make<T>, options: ServiceOptions = {}): Service<T> {
    this.#check(name, options, serviceRules);
    checkArgument(this.context.label, 'the second argument', make, is.function);
    return new Balancer(this, name, make, options);
  }

  /** No name is empty, so this prefix finds nothing. */
  override async ready(options?: AcquireOptions): Promise<void> {
    await this.ask((store, call) => store.list(prefixOf(''), call), options);
  }

  stats(): RegistryStats {
    return { ...this.counts, totals: { ...this.counts.totals } };
  }

  on<Name extends keyof RegistryEvents>(name: Name, listener: (event: RegistryEvents[Name]) => unknown): () => void {
    return this.events.on(name, listener);
  }

  #check(name: string, options: InstanceFilter, rules: Rules<InstanceFilter>, shortest = 1): void {
    const { label } = this.context;
    if (this.closed) throw this.closedError();
    checkText(label, 'the name', name, LONGEST_KEY, shortest);
    checkOptions(label, options, rules);
    checkAttributes(label, options.attributes ?? {});
  }

  async #find(prefix: string, { attributes, ...wait }: Query): Promise<Instance[]> {
    return this.read(await this.ask((store, call) => store.list(prefix, call), wait))
      .flatMap((sighting) => (sighting.instance !== undefined && sighting.leftMs > 0 ? [sighting.instance] : []))
      .filter((instance) => matches(instance, attributes))
      .sort((a, b) => compare(a.name, b.name) || compare(a.endpoint, b.endpoint) || compare(a.id, b.id));
  }
}

/** The Lookup pattern: the processes that share `options.store` register their services and find each other's. */
export function registry(options: RegistryOptions = {}): Registry {
  return new ServiceRegistry(new Context('registry', options, storeUserRules), options);
}
