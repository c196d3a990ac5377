import type { Component } from '../../core/strategies/component.js';
import { guarded, ignore } from '../../core/support/async.js';
import { detached } from '../../core/support/detached.js';
import type { Deadline } from '../../core/time/deadlines.js';
import type { Store } from './store.js';

/** How long the subscription outlives its last subscriber, so that each wait need not open a connection. */
const IDLE_TIMEOUT_MS = 5000;

/** A waiter or watch that asks the store at once after an announcement, instead of at its next poll. */
export interface Subscriber {
  wake(): void;
}

/** One subscription to a store's announcements, opened on first need and shared out by topic. */
export class Subscription {
  readonly #owner: Component;
  readonly #store: Store;
  readonly #subscribers = new Map<string, Set<Subscriber>>();
  /** Ends the wait for the store's `unsubscribe` when the owner's close deadline has passed. */
  readonly #untilCutOff: (work: Promise<unknown>) => Promise<unknown>;
  #unsubscribe: (() => unknown) | undefined;
  #idleDeadline: Deadline | undefined;

  constructor(owner: Component, store: Store, untilCutOff: (work: Promise<unknown>) => Promise<unknown>) {
    this.#owner = owner;
    this.#store = store;
    this.#untilCutOff = untilCutOff;
  }

  get isOpen(): boolean {
    return this.#unsubscribe !== undefined;
  }

  /** Wakes `subscriber` when `topic` is announced, alone or before a space. Pair it with `remove`. */
  add(topic: string, subscriber: Subscriber): void {
    const { context } = this.#owner;
    this.#subscribers.set(topic, (this.#subscribers.get(topic) ?? new Set<Subscriber>()).add(subscriber));
    if (this.#idleDeadline !== undefined) context.background.cancel(this.#idleDeadline);
    if (this.isOpen) return;
    this.#unsubscribe = ignore;
    guarded(
      () => {
        this.#unsubscribe = detached(() => this.#store.subscribe((announced) => this.#dispatch(announced)));
      },
      (error) => context.failed("the store's subscribe", error),
    );
  }

  remove(topic: string, subscriber: Subscriber): void {
    const subscribers = this.#subscribers.get(topic);
    if (!subscribers?.delete(subscriber)) return;
    if (subscribers.size === 0) this.#subscribers.delete(topic);
    if (this.#subscribers.size > 0) return;
    this.#idleDeadline = this.#owner.context.background.after(IDLE_TIMEOUT_MS, () => void this.closeIfUnused());
  }

  closeIfUnused(): Promise<unknown> | undefined {
    const { context } = this.#owner;
    const unsubscribe = this.#unsubscribe;
    if (unsubscribe === undefined || this.#subscribers.size > 0) return undefined;
    this.#unsubscribe = undefined;
    if (this.#idleDeadline !== undefined) context.background.cancel(this.#idleDeadline);
    const closing = this.#untilCutOff(Promise.resolve(context.run("the store's unsubscribe", unsubscribe)));
    this.#owner.track(closing);
    return closing;
  }

  /** `undefined` means that announcements may have been missed, so it wakes everyone. */
  #dispatch(announced: string | undefined): void {
    const topics = typeof announced === 'string' ? announced.split(' ', 1) : [...this.#subscribers.keys()];
    for (const topic of topics) for (const subscriber of this.#subscribers.get(topic) ?? []) subscriber.wake();
  }
}
