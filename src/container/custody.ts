// A strategy closes what it wraps, and a dependent must get the real object, whose private fields no proxy
// would reach. So while the container has custody of a resource, it shadows the closing methods on the
// object itself with one that does nothing. That holds against any wrapper, the library's or a user's.

import { Component } from '../core/strategies/component.js';
import { StatelessResource } from '../core/strategies/strategy.js';
import { DONE } from '../core/support/async.js';

const CLOSERS = ['close', Symbol.asyncDispose] as const;

interface Custody {
  count: number;
  readonly shadowed: readonly [PropertyKey, PropertyDescriptor | undefined][];
}

const custodies = new WeakMap<object, Custody>();

export const isObject = (value: unknown): value is object => Object(value) === value;

/** Asks `in` first, because a proxy such as `around` answers any name with a function. */
export function hasMethod<Name extends PropertyKey>(
  value: unknown,
  name: Name,
): value is Record<Name, (...args: unknown[]) => unknown> {
  return isObject(value) && name in value && typeof (value as Record<Name, unknown>)[name] === 'function';
}

/** Whether its `ready` and `close` take the library's options. A server's, for one, take a callback. */
export function isResource(value: unknown): boolean {
  return value instanceof Component || (hasMethod(value, 'acquire') && hasMethod(value, 'close'));
}

function closersOf(value: object): PropertyKey[] {
  return isResource(value) && !(value instanceof StatelessResource)
    ? CLOSERS.filter((name) => hasMethod(value, name))
    : [];
}

/** Whether `keep` would fail to protect a resource. */
export function isLocked(value: unknown): boolean {
  if (!isObject(value)) return false;
  return closersOf(value).some((name) => {
    const own = Object.getOwnPropertyDescriptor(value, name);
    return own === undefined ? !Object.isExtensible(value) : !own.configurable && !own.writable;
  });
}

export function isKept(value: object): boolean {
  return custodies.has(value);
}

/** Keeps a resource open, whoever closes it, until each `keep` has had its `letGo`. Other objects are only counted. */
export function keep(value: object): void {
  let custody = custodies.get(value);
  if (custody === undefined) {
    custody = { count: 0, shadowed: closersOf(value).map((name) => [name, shadow(value, name)]) };
    custodies.set(value, custody);
  }
  custody.count++;
}

export function letGo(value: object): void {
  const custody = custodies.get(value);
  if (custody === undefined || --custody.count > 0) return;
  custodies.delete(value);
  for (const [name, own] of custody.shadowed) {
    if (own === undefined) Reflect.deleteProperty(value, name);
    else Reflect.defineProperty(value, name, own);
  }
}

function shadow(value: object, name: PropertyKey): PropertyDescriptor | undefined {
  const own = Object.getOwnPropertyDescriptor(value, name);
  Reflect.defineProperty(value, name, { value: () => DONE, writable: true, configurable: own?.configurable ?? true });
  return own;
}
