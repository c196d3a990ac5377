// A provider may make any object, so the container finds out how to start and close it by its methods.
import { Component } from '../core/strategies/component.js';

export const isObject = (value: unknown): value is object => Object(value) === value;

/** Asks `in` first, because a proxy such as `around` answers any name with a function. */
export function hasMethod<Name extends PropertyKey>(
  value: unknown,
  name: Name,
): value is Record<Name, (...args: unknown[]) => unknown> {
  return isObject(value) && name in value && typeof (value as Record<Name, unknown>)[name] === 'function';
}

/** Whether its `ready` and `close` take the library's options. Those of other objects may take a callback instead. */
export function isResource(value: unknown): boolean {
  return value instanceof Component || (hasMethod(value, 'acquire') && hasMethod(value, 'close'));
}
