import type { Container, PlanBindingInspection, PlanServiceInspection, ServiceIdentifier } from 'inversify';
import { LeaseholdError } from '../core/errors.js';
import { describe } from '../core/support/redact.js';
import type { Provider } from './provider.js';
import { type Key, nameOf, Scope } from './token.js';

const pathOf = (keys: readonly Key[]): string => keys.map(nameOf).join(' -> ');

const bindingsOf = (service: PlanServiceInspection): readonly PlanBindingInspection[] =>
  service.isMultiple ? service.bindings : service.binding === undefined ? [] : [service.binding];

function needsOf(binding: PlanBindingInspection): readonly PlanServiceInspection[] {
  if ('redirection' in binding) return [binding.redirection];
  if ('arguments' in binding) return binding.arguments;
  if (!('properties' in binding)) return [];
  return [...binding.constructorArguments.filter((argument) => argument !== undefined), ...binding.properties.values()];
}

/** Reads the graph of dependencies from inversify's plans, without building anything. */
export class Planner {
  readonly #inversify: Container;
  readonly #label: string;
  /** By the id of their binding. */
  readonly #providers: ReadonlyMap<number, Provider>;

  constructor(inversify: Container, label: string, providers: ReadonlyMap<number, Provider>) {
    this.#inversify = inversify;
    this.#label = label;
    this.#providers = providers;
  }

  wiringError(path: readonly Key[], what: string, cause?: unknown): LeaseholdError {
    return new LeaseholdError('BAD_WIRING', `${this.#label} cannot build ${pathOf(path)}: ${what}`, { cause });
  }

  /** The providers that have not been unbound through inversify. */
  current(): Provider[] {
    return [...this.#providers]
      .filter(([id, { key }]) => bindingsOf(this.#inspect(key, [], true)).some((binding) => binding.id === id))
      .map(([, provider]) => provider);
  }

  /**
   * `roots` and all the providers that they need, dependencies first.
   * Throws on a missing binding, a cycle, or a singleton that needs a scope.
   */
  order(roots: readonly Provider[]): Provider[] {
    const ordered = new Set<Provider>();
    const visit = (provider: Provider, above: readonly Key[]): void => {
      if (ordered.has(provider)) return;
      const path = [...above, provider.key];
      if (above.includes(provider.key)) throw this.wiringError(path, 'that is a cycle.');
      const follow = (service: PlanServiceInspection, from: readonly Key[], seen: readonly unknown[]): void => {
        const key = service.serviceIdentifier as Key;
        const here = key === provider.classKey ? from : [...from, key];
        if (seen.includes(service)) throw this.wiringError(here, 'that is a cycle.');
        for (const binding of bindingsOf(service)) {
          const needed = this.#providers.get(binding.id);
          if (!provider.scoped && (needed?.scoped || key === Scope)) {
            const advice = `Give ${provider.name} the option scope: 'request'.`;
            throw this.wiringError(here, `a singleton would outlive the scope that it depends on. ${advice}`);
          }
          if (needed !== undefined) visit(needed, from);
          for (const next of needsOf(binding)) follow(next, here, [...seen, service]);
        }
      };
      for (const key of provider.needs) {
        follow(this.#inspect(key, key === provider.classKey ? above : path), path, []);
      }
      ordered.add(provider);
    };
    for (const root of roots) visit(root, []);
    return [...ordered];
  }

  /** The singletons of the user's own bindings that a class has been injected with. Getting them again builds nothing. */
  injected(classKey: symbol): unknown[] {
    const shared = (binding: PlanBindingInspection): boolean =>
      'redirection' in binding
        ? bindingsOf(binding.redirection).every(shared)
        : binding.scope === 'Singleton' && !this.#providers.has(binding.id);
    return bindingsOf(this.#inspect(classKey, []))
      .flatMap(needsOf)
      .filter((service) => bindingsOf(service).length > 0 && bindingsOf(service).every(shared))
      .flatMap(({ serviceIdentifier, name, tags }) => {
        const [tag] = [...tags].map(([key, value]) => ({ key, value }));
        const options = { ...(name !== undefined && { name }), ...(tag && { tag }) };
        return this.#inversify.getAll(serviceIdentifier, options);
      });
  }

  /** Throws, with the whole path, if inversify has no plan for `key`. */
  verify(key: Key): void {
    this.#inspect(key, []);
  }

  #inspect(key: Key, above: readonly Key[], isMultiple = false): PlanServiceInspection {
    try {
      const id = key as ServiceIdentifier;
      return this.#inversify.inspectCurrentPlan(id, isMultiple ? { isMultiple } : undefined).root;
    } catch (cause) {
      // inversify names only the last two steps, and only in its message.
      const message = describe(cause).replace(/Symbol\((.*?)\)/g, '$1');
      const [, missing, parent] = /^No bindings found for service: "(.*)"\.\s+.*? for "(.*)"\./.exec(message) ?? [];
      if (missing === undefined || parent === undefined) throw this.wiringError([...above, key], message, cause);
      const between = parent === nameOf(key) ? [] : [parent];
      const below = parent.endsWith('(Root service)') ? [] : [...between, missing];
      throw this.wiringError([...above, key, ...below], `nothing provides ${missing}.`, cause);
    }
  }
}
