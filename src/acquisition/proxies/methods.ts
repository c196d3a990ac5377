import { invalid } from '../../core/support/options.js';

/** The names of a type's methods. */
export type MethodName<T> = {
  [Name in keyof T]-?: T[Name] extends (...args: never) => unknown ? Name : never;
}[keyof T] &
  string;

/** The last eight overloads of a function, in order, as `[arguments, result]`. Plain inference sees only the last. */
export type MethodOverloads<F> = F extends {
  (...args: infer A1): infer R1;
  (...args: infer A2): infer R2;
  (...args: infer A3): infer R3;
  (...args: infer A4): infer R4;
  (...args: infer A5): infer R5;
  (...args: infer A6): infer R6;
  (...args: infer A7): infer R7;
  (...args: infer A8): infer R8;
}
  ? [[A1, R1], [A2, R2], [A3, R3], [A4, R4], [A5, R5], [A6, R6], [A7, R7], [A8, R8]]
  : never;

/** Calls a method by its name. */
export function invoke(owner: string, value: unknown, name: string, args: readonly unknown[]): unknown {
  const method = (value as Record<string, unknown> | undefined)?.[name];
  if (typeof method !== 'function') throw invalid(owner, 'the method', name, 'a method of the value');
  return Reflect.apply(method, value, args);
}
