import { isGeneratorFunction } from 'node:util/types';
import { inject } from 'inversify';
import { LeaseholdError } from '../core/errors.js';
import { Component } from '../core/strategies/component.js';
import { checkArgument, checkOptions, invalid, shaped } from '../core/support/options.js';
import { runRules } from '../lifecycle/coordinator/options.js';
import type { Coordinator, RunOptions } from '../lifecycle/coordinator/types.js';
import { isObject } from './shapes.js';
import { type Key, keyRule, nameOf } from './token.js';

/** A method that may be `@transactional`. */
export type AsyncMethod = (...args: never[]) => PromiseLike<unknown>;

/** Works as a standard decorator, and under `experimentalDecorators`. */
export interface TransactionalDecorator {
  <Method extends AsyncMethod>(method: Method, context: { readonly kind: 'method' }): Method;
  <Method extends AsyncMethod>(
    prototype: object,
    name: string | symbol,
    descriptor: TypedPropertyDescriptor<Method>,
  ): TypedPropertyDescriptor<Method>;
}

type Transactions = Pick<Coordinator, 'transaction'>;

const coordinatorRule = shaped('a coordinator', 'transaction');

/** The coordinators' keys, by the prototype, method or instance that a decorator was able to see. */
const declared = new WeakMap<object, Set<Key>>();
/** All that a prototype declares or inherits, so that a request-scoped instance costs no search. */
const inherited = new WeakMap<object, readonly Key[]>();
/** By instance, and not by class, since each container has coordinators of its own. */
const coordinators = new WeakMap<object, Map<Key, Transactions>>();
const injectedClasses = new WeakSet<object>();

/**
 * Runs an async method in `transaction()` of the coordinator that its instance's container provides under `key`.
 * `options` may be a function of the method's arguments, to pass on a `signal`.
 *
 * @example
 * class Checkout {
 *   \@transactional(Shop, { retries: 3 })
 *   async place(order: Order) {}
 * }
 */
export function transactional(
  key: Key,
  options?: RunOptions | ((...args: never[]) => RunOptions),
): TransactionalDecorator {
  checkArgument('transactional', 'the key', key, keyRule);
  const label = `@transactional(${nameOf(key)})`;
  if (typeof options !== 'function') checkOptions(label, options, runRules);

  function wrap(name: PropertyKey, method: unknown, isStatic: boolean): AsyncMethod {
    // A generator's body would run only after its transaction had ended.
    if (typeof method !== 'function' || isStatic || isGeneratorFunction(method)) {
      throw invalid(label, String(name), method, 'an async method that is neither static nor a generator');
    }
    async function inTransaction(this: object, ...args: never[]): Promise<unknown> {
      const coordinator = coordinators.get(this)?.get(key);
      if (coordinator === undefined) throw notBuiltError(label, name, this);
      const work = (): unknown => Reflect.apply(method as AsyncMethod, this, args);
      return coordinator.transaction(work, typeof options === 'function' ? options(...args) : options);
    }
    declare(inTransaction, key);
    return Object.defineProperties(inTransaction, { name: { value: method.name }, length: { value: method.length } });
  }

  function decorate(target: object, place: PropertyKey | DecoratorContext, descriptor?: PropertyDescriptor): unknown {
    if (place === undefined) throw invalid(label, 'what it decorates', target, 'a method, not a class');
    if (typeof place !== 'object') {
      const value = wrap(place, descriptor?.value, typeof target === 'function');
      declare(target, key);
      return { ...descriptor, value };
    }
    const isMethod = place.kind === 'method';
    const method = wrap(place.name ?? 'the class', isMethod ? target : undefined, isMethod && place.static);
    // A standard decorator sees no prototype, and its method may be private, or be wrapped by another decorator.
    place.addInitializer(function (this: unknown) {
      declare(this as object, key);
    });
    return method;
  }
  return decorate as TransactionalDecorator;
}

/** The keys of the coordinators that the methods of `value` need. */
export function coordinatorKeysOf(value: unknown): readonly Key[] {
  if (!isObject(value)) return [];
  return [...(declared.get(value) ?? []), ...keysOfPrototype(Object.getPrototypeOf(value))];
}

/** An instance that two containers provide stays with the first, whose resources it was built on. */
export function setCoordinator(instance: object, key: Key, coordinator: unknown): void {
  checkArgument(`@transactional(${nameOf(key)})`, `what ${nameOf(key)} stands for`, coordinator, coordinatorRule);
  const own = coordinators.get(instance) ?? new Map<Key, Transactions>();
  const earlier = own.get(key);
  if (earlier !== undefined && !(earlier instanceof Component && earlier.closed)) return;
  coordinators.set(instance, own.set(key, coordinator as Transactions));
}

/** Has inversify inject a class's coordinators. They are then in its plan, and are there before `@postConstruct` runs. */
export function injectCoordinators({ prototype }: { prototype: object }): void {
  if (!isObject(prototype) || injectedClasses.has(prototype)) return;
  injectedClasses.add(prototype);
  for (const key of keysOfPrototype(prototype)) {
    const property = Symbol(nameOf(key));
    Object.defineProperty(prototype, property, {
      set(coordinator: unknown) {
        setCoordinator(this, key, coordinator);
      },
    });
    inject(key)(prototype, property);
  }
}

function declare(target: object, key: Key): void {
  declared.set(target, (declared.get(target) ?? new Set<Key>()).add(key));
}

function keysOfPrototype(prototype: object | null): readonly Key[] {
  if (prototype === null) return [];
  let keys = inherited.get(prototype);
  if (keys === undefined) {
    const members = Reflect.ownKeys(prototype).map((name) => Object.getOwnPropertyDescriptor(prototype, name)?.value);
    const own = [prototype, ...members].flatMap((target) => [...(declared.get(target) ?? [])]);
    keys = [...new Set([...own, ...keysOfPrototype(Object.getPrototypeOf(prototype))])];
    inherited.set(prototype, keys);
  }
  return keys;
}

function notBuiltError(label: string, method: PropertyKey, instance: unknown): LeaseholdError {
  const name = String(method);
  const problem = isObject(instance)
    ? `${instance.constructor?.name}.${name} was called on an instance that no container has built. Provide the class, and get the instance from the container.`
    : `${name} was called without its instance. Bind the method, or call it from an arrow function.`;
  return new LeaseholdError('BAD_WIRING', `${label}: ${problem}`);
}
