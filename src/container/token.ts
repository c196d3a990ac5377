import { checkArgument, is, type Rule } from '../core/support/options.js';
import type { AcquireOptions, CloseOptions, Handle, Resource, Source } from '../core/types.js';

/** Names a dependency and carries its type. It is a symbol; the constructor in its type is for inversify to infer from. */
export type Token<T> = symbol & (abstract new () => T);

/** Whatever inversify takes as an identifier. Tokens and classes carry a type. */
export type Key = TypedKey<unknown> | string | symbol;

/** A token or a class. */
export type TypedKey<T> = abstract new (...args: never[]) => T;

/** The type of value that a key stands for. */
export type Provided<K> = K extends TypedKey<infer T> ? T : unknown;

export const keyRule: Rule = {
  allowed: 'a token, a class, a symbol or a string',
  test: (v) => typeof v === 'symbol' || typeof v === 'function' || is.text.test(v),
};

/** Makes a token that differs from every other. Its `name` appears in errors and snapshots. */
export function token<T>(name: string): Token<T> {
  checkArgument('token', 'the name', name, is.text);
  return Symbol(name) as Token<T>;
}

export function nameOf(key: Key): string {
  if (typeof key === 'symbol') return key.description ?? 'a symbol';
  return typeof key === 'string' ? key : key.name;
}

/** The lifetime of one request or job. What is built or acquired through it ends with it. */
export interface Scope extends AsyncDisposable {
  /** Aborts when the scope ends, or when the signal that it was given does. */
  readonly signal: AbortSignal;
  /** This scope's instance of a request-scoped key, or else the container's. */
  get<K extends Key>(key: K): Provided<K>;
  /** Borrows a value. The handle is released when the scope ends, unless it was before. */
  acquire<T>(resource: TypedKey<Source<T>> | Source<T>, options?: AcquireOptions): Promise<Handle<T>>;
  /** A resource to hand to other code. When the scope ends, it waits for `use` and revokes all other handles. */
  resource<T>(resource: TypedKey<Source<T>> | Source<T>): Resource<T>;
  /** Ends the waits, closes the scope's instances and then releases its handles, each in reverse order. */
  close(options?: CloseOptions): Promise<void>;
}

/** The scope in which a request-scoped instance is being built, as a dependency. */
export const Scope: Token<Scope> = token('scope');
