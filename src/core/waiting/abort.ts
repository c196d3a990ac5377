// Aborts at less than the cost of an `AbortController`, which is more than that of a whole acquire.

export interface AbortListener {
  /** Must not throw. */
  abort(reason: unknown): void;
}

/** Like an `AbortController` and its signal, for use inside the library. It has one listener at a time. */
export class Abortable implements AbortListener {
  aborted = false;
  reason: unknown = undefined;
  listener: AbortListener | undefined = undefined;

  abort(reason: unknown): void {
    if (this.aborted) return;
    this.aborted = true;
    this.reason = reason;
    this.listener?.abort(reason);
  }
}

/** For a signal that is offered to users' code, which seldom reads it. The real controller is made on first read. */
export class LazyAbortController implements AbortListener {
  #controller: AbortController | undefined;
  #abort: { reason: unknown } | undefined;

  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      this.#controller = new AbortController();
      if (this.#abort !== undefined) this.#controller.abort(this.#abort.reason);
    }
    return this.#controller.signal;
  }

  abort(reason: unknown): void {
    this.#abort ??= { reason };
    this.#controller?.abort(reason);
  }
}

/** What can end a wait early. */
export type Cancellation = Abortable | AbortSignal | undefined;

/** One real listener for each signal: Node scans a signal's listeners on every add, and warns past ten. */
class SignalListeners extends Set<AbortListener> {
  handleEvent(event: Event): void {
    const signal = event.target as AbortSignal;
    for (const listener of this) listener.abort(signal.reason);
  }
}
const listenersBySignal = new WeakMap<AbortSignal, SignalListeners>();

/** Tells `listener` of an abort that is yet to come. Pair it with `unlisten`. */
export function listen(cancellation: Cancellation, listener: AbortListener): void {
  if (cancellation === undefined) return;
  if (cancellation instanceof Abortable) {
    cancellation.listener = listener;
    return;
  }
  let listeners = listenersBySignal.get(cancellation);
  if (listeners === undefined) {
    listeners = new SignalListeners();
    listenersBySignal.set(cancellation, listeners);
    cancellation.addEventListener('abort', listeners);
  }
  listeners.add(listener);
}

export function unlisten(cancellation: Cancellation, listener: AbortListener): void {
  if (cancellation === undefined) return;
  if (cancellation instanceof Abortable) {
    if (cancellation.listener === listener) cancellation.listener = undefined;
    return;
  }
  const listeners = listenersBySignal.get(cancellation);
  if (listeners === undefined || !listeners.delete(listener) || listeners.size > 0) return;
  listenersBySignal.delete(cancellation);
  cancellation.removeEventListener('abort', listeners);
}
