/// <reference lib="esnext.disposable" preserve="true" />

/** Bounds on a wait. Neither bounds the work that follows it. */
export interface AcquireOptions {
  /** Ends the wait, which then rejects with the signal's reason. */
  signal?: AbortSignal | undefined;
  /** Replaces the strategy's `acquireTimeoutMs` for this call. */
  timeoutMs?: number | undefined;
}

/** Bounds on a `close`. */
export interface CloseOptions {
  /** How long holders get before their values are taken away. Replaces `closeTimeoutMs`. */
  timeoutMs?: number | undefined;
}

/** One caller's hold on a value. Ending it twice is harmless. */
export interface Handle<T> extends AsyncDisposable {
  /** The value. Throws once the handle has ended. */
  readonly value: T;
  /** Aborts if the value is taken away: broken, expired, forced shut. */
  readonly signal: AbortSignal;
  /** Gives the value back. Never rejects. */
  release(): Promise<void>;
  /** Gives the value back as unfit for reuse. Never rejects. */
  discard(cause?: unknown): Promise<void>;
}

/** Something that lends values. Every strategy takes one and gives one. */
export interface Resource<T> extends AsyncDisposable {
  /** Borrows a value until the handle is ended. */
  acquire(options?: AcquireOptions): Promise<Handle<T>>;
  /** Borrows a value for the duration of `work`, whose own error is rethrown unchanged. */
  use<R>(work: (value: T, handle: Handle<T>) => R | PromiseLike<R>, options?: AcquireOptions): Promise<R>;
  /**
   * Refuses new callers, waits for holders until the deadline, then forces. Resolves when all is closed. A second call
   * can bring the deadline forward.
   */
  close(options?: CloseOptions): Promise<void>;
}

/** What a strategy needs of the thing it wraps: a user's own strategy has only these two methods. */
export interface Source<T> {
  acquire(options?: AcquireOptions): Promise<Handle<T>>;
  close(options?: CloseOptions): unknown;
}

/** The type of value that a resource lends. */
export type ValueOf<R> = R extends Source<infer T> ? T : never;
