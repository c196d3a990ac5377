import type { BindingIdentifier, Container, Newable, ServiceIdentifier } from 'inversify';
import type { Context } from '../core/context.js';
import { LeaseholdError } from '../core/errors.js';
import { checkArgument } from '../core/support/options.js';
import { Instance } from './instance.js';
import type { Lifetime } from './lifetime.js';
import { Planner } from './planner.js';
import type { Provider } from './provider.js';
import { Run } from './run.js';
import { type Key, keyRule, nameOf, Scope } from './token.js';
import { coordinatorKeysOf, injectCoordinators, setCoordinator } from './transactional.js';

/** A request's scope, as far as the wiring needs it. */
type ScopeLifetime = Lifetime & Scope;

/**
 * The synchronous resolution that is under way. Passing the scope this way spares each request a child
 * container, for which inversify would plan everything anew. It is not a field of `Wiring`, because containers that
 * share an inversify container, or its parent, resolve each other's providers.
 */
let resolving: { readonly scope: ScopeLifetime | undefined; readonly path: readonly Key[] } = {
  scope: undefined,
  path: [],
};

function withResolution<R>(scope: ScopeLifetime | undefined, path: readonly Key[], resolve: () => R): R {
  const outer = resolving;
  resolving = { scope, path };
  try {
    return resolve();
  } finally {
    resolving = outer;
  }
}

/**
 * Binds providers in inversify. The bindings are transient and the instances are kept here, so that
 * inversify has nothing to remember: no failure, and no instance that has been closed.
 */
export class Wiring {
  readonly planner: Planner;
  /** Replaced when a failed start is tried again. */
  run: Run;
  readonly #inversify: Container;
  readonly #providers = new Map<number, Provider>();
  readonly #bindings = new Map<Key, BindingIdentifier>();

  constructor(inversify: Container, context: Context) {
    this.#inversify = inversify;
    this.planner = new Planner(inversify, context.label, this.#providers);
    this.run = new Run(context);
    if (inversify.isBound(Scope)) return;
    inversify
      .bind(Scope)
      .toDynamicValue(() => this.#currentScope(Scope))
      .inTransientScope();
  }

  providerOf(key: Key): Provider | undefined {
    return this.#providers.get(this.#bindings.get(key)?.id ?? -1);
  }

  bind(provider: Provider, implementation?: Newable): void {
    if (provider.classKey && implementation) {
      injectCoordinators(implementation);
      this.#inversify.bind(provider.classKey).to(implementation).inTransientScope();
    }
    const binding = this.#inversify
      .bind(provider.key as ServiceIdentifier)
      .toDynamicValue(() => this.#resolve(provider))
      .inTransientScope()
      .getIdentifier();
    this.#bindings.set(provider.key, binding);
    this.#providers.set(binding.id, provider);
  }

  unbind({ key, classKey }: Provider): void {
    const binding = this.#bindings.get(key) as BindingIdentifier;
    this.#inversify.unbind(binding);
    if (classKey) this.#inversify.unbind(classKey);
    this.#providers.delete(binding.id);
    this.#bindings.delete(key);
  }

  get(key: Key, scope: ScopeLifetime | undefined): unknown {
    checkArgument(this.run.context.label, 'the key', key, keyRule);
    if (this.run.finished) throw this.run.closedError();
    try {
      return withResolution(scope, resolving.path, () => this.#inversify.get(key as ServiceIdentifier));
    } catch (error) {
      this.planner.verify(key);
      throw error;
    }
  }

  /** The singleton of a provider whose own providers are built. Unlike `get`, it waits for asynchronous ones. */
  async build(provider: Provider, run: Run): Promise<Instance> {
    const existing = () => run.instances.get(provider) ?? run.pending.get(provider);
    const resolve = (key: Key): Promise<unknown> =>
      withResolution(undefined, [provider.key], () => this.#inversify.getAsync(key as ServiceIdentifier));
    // The promise of a class is passed on as if a factory had made it, so that a close waits for it.
    if (provider.classKey) return existing() ?? this.#make(provider, [resolve(provider.classKey)], run);
    const args: unknown[] = [];
    for (const key of existing() ? [] : provider.needs) args.push(await resolve(key));
    run.starting.signal.throwIfAborted();
    return existing() ?? withResolution(undefined, [provider.key], () => this.#make(provider, args, run));
  }

  /** The providers of the coordinators that `value` needs, and theirs, dependencies first. */
  coordinatorsOf(value: unknown): Provider[] {
    return this.planner.order(coordinatorKeysOf(value).flatMap((key) => this.providerOf(key) ?? []));
  }

  #currentScope(key: Key): ScopeLifetime {
    if (resolving.scope !== undefined) return resolving.scope;
    throw this.planner.wiringError(
      [...resolving.path, key],
      `${nameOf(key)} lives in a scope. Get it from app.scope().`,
    );
  }

  #resolve(provider: Provider): unknown {
    const scope = provider.scoped ? this.#currentScope(provider.key) : undefined;
    const lifetime = scope ?? this.run;
    let instance: Instance | Promise<Instance> | undefined = lifetime.instances.get(provider);
    if (instance?.state === 'closing' || instance?.state === 'closed' || (!instance && lifetime.closed)) {
      throw new LeaseholdError('CLOSED', `Cannot get ${provider.name}. ${lifetime.closedError().message}`);
    }
    if (instance !== undefined) return instance.value;

    const path = [...resolving.path, provider.key];
    if (resolving.path.includes(provider.key)) throw this.planner.wiringError(path, 'that is a cycle.');
    if (!this.run.started) this.planner.order([provider]);
    const resolve = (key: Key): unknown => this.#inversify.get(key as ServiceIdentifier);
    instance =
      lifetime.pending.get(provider) ??
      withResolution(scope, path, () => this.#make(provider, provider.needs.map(resolve), lifetime));
    if (instance instanceof Instance) return instance.value;
    const advice = provider.scoped
      ? 'A request-scoped factory must not be: let the instance acquire from its scope.'
      : 'Await start() first, and list it among the dependencies of what needs it.';
    throw this.planner.wiringError(path, `its factory is asynchronous. ${advice}`);
  }

  #make(provider: Provider, args: unknown[], lifetime: Lifetime): Instance | Promise<Instance> {
    const dependencies = () => (provider.classKey === undefined ? args : this.planner.injected(provider.classKey));
    const { scope, path } = resolving;
    // What a factory makes is known only now. Its coordinators are built before it is registered, and so close after it.
    const connect = (value: unknown): void => {
      for (const key of coordinatorKeysOf(value)) {
        const coordinator = withResolution(scope, path, () => this.get(key, scope));
        setCoordinator(value as object, key, coordinator);
      }
    };
    return lifetime.register(provider, provider.make(...args), { dependencies, connect });
  }
}
