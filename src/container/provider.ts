import 'reflect-metadata';
import { is, oneOf, type Rules } from '../core/support/options.js';
import type { Key } from './token.js';

/** Options of `provide` and `rebind`. */
export interface ProvideOptions<T> {
  /** One instance for the container, or one for each scope that asks for it. Default `'singleton'`. */
  scope?: 'singleton' | 'request' | undefined;
  /** Closes the instance, in place of its own `close` or dispose method. */
  close?: ((instance: T) => unknown) | undefined;
}

/** Options of `provideClass`. */
export interface ClassOptions<T> extends ProvideOptions<T> {
  /** The class to build, where the key is a token or an abstract class. */
  implementation?: (new (...args: never[]) => T) | undefined;
}

export const provideRules: Rules<ProvideOptions<unknown>> = {
  scope: oneOf('singleton', 'request'),
  close: is.function,
};
export const classRules: Rules<ClassOptions<unknown>> = { ...provideRules, implementation: is.function };

/** How to build and close what one key stands for. */
export interface Provider {
  readonly key: Key;
  readonly name: string;
  readonly scoped: boolean;
  /** What inversify resolves as the arguments of `make`. */
  readonly needs: readonly Key[];
  /** For a class, the private key under which inversify builds it. It is then the only one of `needs`. */
  readonly classKey?: symbol;
  make(...args: unknown[]): unknown;
  close?: ((instance: never) => unknown) | undefined;
}

/** Where inversify's decorators keep their metadata. It has no public way to read them; a test pins this one. */
const CLASS_METADATA = '@inversifyjs/core/classMetadataReflectKey';

/** Calls a class's `@preDestroy` methods in order, if it has any. inversify would only do so on unbinding. */
export function preDestroyOf(implementation: object): Provider['close'] {
  const metadata = Reflect.getOwnMetadata(CLASS_METADATA, implementation);
  const names: PropertyKey[] = [...(metadata?.lifecycle?.preDestroyMethodNames ?? [])];
  if (names.length === 0) return undefined;
  return async (instance: Record<PropertyKey, () => unknown>) => {
    for (const name of names) await instance[name]?.();
  };
}
