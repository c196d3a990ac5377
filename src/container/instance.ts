import type { Context } from '../core/context.js';
import { Component, type Dependency } from '../core/strategies/component.js';
import { proxyTarget } from '../core/strategies/layers.js';
import { DONE, isThenable } from '../core/support/async.js';
import { Alarm } from '../core/time/clock.js';
import type { AcquireOptions, CloseOptions } from '../core/types.js';
import { hasMethod, isKept, isObject, isResource, keep, letGo } from './custody.js';
import type { Provider } from './provider.js';

/** What the instances of one shutdown share. */
export interface Shutdown {
  readonly context: Context;
  /** The time past the deadline that is still to be had. A slow `close` may use half, so the sum is bounded. */
  overtimeMs: number;
}

/** A value, and the strategies below it that closing it would close. */
function nesting(front: unknown, borrowed: readonly unknown[]): object[] {
  const value = proxyTarget(front);
  if (!isObject(value) || borrowed.some((other) => proxyTarget(other) === value)) return [];
  const sources =
    value instanceof Component ? value.sources.filter((one) => proxyTarget(one) instanceof Component) : [];
  return [value, ...sources.flatMap((source) => nesting(source, borrowed))];
}

/** Dependencies that no container owns. They are kept only while a dependent closes, so that their owner can close them. */
const guarded = new WeakMap<object, number>();

function guard(value: object, change: 1 | -1): void {
  const count = (guarded.get(value) ?? 0) + change;
  if (count > 0) guarded.set(value, count);
  else guarded.delete(value);
  if (change > 0) keep(value);
  else letGo(value);
}

/** One value that a provider made. If several instances share a value or a layer, the last to close closes it. */
export class Instance implements Dependency {
  readonly provider: Provider;
  readonly value: unknown;
  state: 'starting' | 'ready' | 'closing' | 'closed' = 'starting';
  readonly #borrowed: readonly unknown[];
  readonly #owned: readonly object[];
  readonly #shutdown: Shutdown;
  #closing: Promise<void> | undefined;
  /** Set while a `close` is waited for. */
  #hurry: ((timeoutMs: number) => void) | undefined;

  /** `borrowed` are the values of its dependencies, which are not its to close. */
  constructor(provider: Provider, value: unknown, borrowed: readonly unknown[], shutdown: Shutdown) {
    this.provider = provider;
    this.value = value;
    this.#borrowed = borrowed;
    this.#shutdown = shutdown;
    this.#owned = nesting(value, borrowed);
    for (const layer of this.#owned) keep(layer);
  }

  async ready(options?: AcquireOptions): Promise<void> {
    const value = proxyTarget(this.value);
    if (this.#owned.length > 0 && hasMethod(value, 'ready')) {
      await (isResource(value) ? value.ready(options) : value.ready());
    }
    if (this.state === 'starting') this.state = 'ready';
  }

  /** Never rejects or hangs. A later call brings the deadline forward. */
  close({ timeoutMs = 0 }: CloseOptions = {}): Promise<void> {
    this.#hurry?.(timeoutMs);
    if (this.state === 'closing' || this.state === 'closed') return this.#closing ?? DONE;
    this.state = 'closing';
    this.#closing = this.#close(timeoutMs);
    return this.#closing;
  }

  async #close(timeoutMs: number): Promise<void> {
    const { context } = this.#shutdown;
    const hook = `the close of ${this.provider.name}`;
    for (const layer of this.#owned) letGo(layer);
    // Its own scope is closing already, and must stay within reach of the container's deadline.
    const foreign = this.#borrowed
      .map(proxyTarget)
      .filter(isObject)
      .filter((value) => value !== this.#shutdown && (guarded.has(value) || !isKept(value)));
    for (const value of foreign) guard(value, 1);
    try {
      const closing = this.#begin(timeoutMs);
      if (isThenable(closing)) await this.#within(hook, closing, timeoutMs);
    } catch (error) {
      context.failed(hook, error);
    }
    for (const value of foreign) guard(value, -1);
    this.state = 'closed';
  }

  #begin(timeoutMs: number): unknown {
    if (this.provider.close !== undefined) return this.provider.close(this.value as never);
    const value = proxyTarget(this.value);
    if (this.#owned.length === 0 || isKept(value as object)) return undefined;
    if (isResource(value) && hasMethod(value, 'close')) return value.close({ timeoutMs });
    // Before `close`, which on a Node server returns without waiting.
    if (hasMethod(value, Symbol.asyncDispose)) return value[Symbol.asyncDispose]();
    if (hasMethod(value, 'close')) return value.close();
    // A driver's pool or client, or a facade that stands for one.
    if (hasMethod(value, 'query') && hasMethod(value, 'end')) return value.end();
    return hasMethod(value, Symbol.dispose) ? value[Symbol.dispose]() : undefined;
  }

  async #within(hook: string, closing: PromiseLike<unknown>, timeoutMs: number): Promise<void> {
    const { context } = this.#shutdown;
    const { clock } = context;
    const startedAt = clock.now();
    let dueAt = Infinity;
    let alarm!: Alarm;
    await new Promise<unknown>((resolve) => {
      alarm = new Alarm(clock, () => resolve(context.abandoned(hook, Math.round(clock.now() - startedAt))));
      const allow = (leftMs: number): void => {
        dueAt = Math.min(dueAt, clock.now() + leftMs);
        alarm.by(dueAt + this.#shutdown.overtimeMs / 2);
      };
      allow(timeoutMs);
      this.#hurry = (leftMs) => {
        allow(leftMs);
        // Only the library's own strategies are known to take a second `close` as a new deadline.
        const value = proxyTarget(this.value);
        if (value instanceof Component && value.closed) void value.close({ timeoutMs: leftMs });
      };
      closing.then(resolve, (error: unknown) => resolve(context.failed(hook, error)));
    });
    alarm.cancel();
    this.#hurry = undefined;
    this.#shutdown.overtimeMs = Math.max(this.#shutdown.overtimeMs - Math.max(clock.now() - dueAt, 0), 0);
  }
}
