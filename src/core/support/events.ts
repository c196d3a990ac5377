import type { Context } from '../context.js';
import { guarded } from './async.js';
import { checkArgument, is, oneOf } from './options.js';

/** Something whose events can be subscribed to. */
export interface Observable<EventMap> {
  /** Calls `listener` synchronously for each event; its errors are logged. Gives a function that unsubscribes. */
  on<Name extends keyof EventMap & string>(name: Name, listener: (event: EventMap[Name]) => unknown): () => void;
}

type Subscription = { readonly listener: (event: never) => unknown };

export class Events<EventMap> implements Observable<EventMap> {
  /** Hot paths test this before they build an event. */
  active = false;
  readonly #context: Context;
  readonly #names: readonly string[];
  /** Arrays are replaced, never changed, so a listener may unsubscribe while they are walked. None is empty. */
  readonly #subscriptions = new Map<string, readonly Subscription[]>();

  constructor(context: Context, names: readonly (keyof EventMap & string)[]) {
    this.#context = context;
    this.#names = names;
  }

  on<Name extends keyof EventMap & string>(name: Name, listener: (event: EventMap[Name]) => unknown): () => void {
    checkArgument(this.#context.label, 'the event', name, oneOf(...this.#names));
    checkArgument(this.#context.label, 'the listener', listener, is.function);
    const subscription: Subscription = { listener };
    this.#change(name, (all) => [...all, subscription]);
    return () => this.#change(name, (all) => all.filter((other) => other !== subscription));
  }

  emit<Name extends keyof EventMap & string>(name: Name, event: EventMap[Name]): void {
    const subscriptions = this.#subscriptions.get(name);
    if (subscriptions === undefined) return;
    for (const { listener } of subscriptions) {
      guarded(
        () => listener(event as never),
        (error) => this.#context.failed(`a listener for "${name}"`, error),
      );
    }
  }

  #change(name: string, change: (all: readonly Subscription[]) => readonly Subscription[]): void {
    const changed = change(this.#subscriptions.get(name) ?? []);
    if (changed.length > 0) this.#subscriptions.set(name, changed);
    else this.#subscriptions.delete(name);
    this.active = this.#subscriptions.size > 0;
  }
}
