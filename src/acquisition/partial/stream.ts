import { type CommonOptions, Context, commonRules, Failure } from '../../core/context.js';
import type { BaseHandle, RevocationListener } from '../../core/handles/base-handle.js';
import { adopt } from '../../core/recipes/adopt.js';
import { checkArgument, is, type Rules } from '../../core/support/options.js';
import type { AcquireOptions, Handle, Source } from '../../core/types.js';
import { Abortable, type AbortListener, listen, unlisten } from '../../core/waiting/abort.js';
import { acquireRules } from '../../core/waiting/acquire-context.js';
import { waitOrAbort } from '../../core/waiting/wait-or-abort.js';

/** Options of `stream`. Here `signal` ends the iteration too, not only the wait for the value. */
export interface StreamOptions extends AcquireOptions, CommonOptions {}

/** What the function passed to `stream` gives. */
export type StreamChunks<C> = AsyncIterable<C> | Iterable<C>;

const rules: Rules<StreamOptions> = { ...acquireRules, ...commonRules };
const CLEANUP_HOOK = "the producer's clean-up";

/**
 * One iteration's hold on the value. An abort ends it even if the consumer never asks for the next
 * chunk, or the producer hangs.
 */
class Iteration<T> implements AbortListener, RevocationListener {
  readonly usesValue = true;
  iterator: AsyncIterator<unknown> | Iterator<unknown> | undefined;
  readonly #context: Context;
  readonly #handle: BaseHandle<T>;
  readonly #signal: AbortSignal | undefined;
  readonly #cancellation = new Abortable();
  #producing = false;
  #ending: Promise<void> | undefined;

  constructor(context: Context, handle: BaseHandle<T>, signal: AbortSignal | undefined) {
    this.#context = context;
    this.#handle = handle;
    this.#signal = signal;
    handle.listener = this;
    if (signal?.aborted) this.abort(signal.reason);
    else listen(signal, this);
  }

  /** Runs one step of the producer. Each is a use of the value, and so renews a lease. */
  async step<V>(produce: (value: T) => Promise<V>): Promise<V> {
    const cancellation = this.#cancellation;
    if (cancellation.aborted) throw cancellation.reason;
    const { value } = this.#handle;
    this.#producing = true;
    try {
      return await waitOrAbort(produce(value), { cancellation });
    } finally {
      this.#producing = false;
    }
  }

  /** If the iteration has ended while `chunks` was being made, its iterator is closed at once. */
  begin<C>(chunks: StreamChunks<C>): AsyncIterator<C> | Iterator<C> {
    const iterator =
      Symbol.asyncIterator in Object(chunks)
        ? (chunks as AsyncIterable<C>)[Symbol.asyncIterator]()
        : (chunks as Iterable<C>)[Symbol.iterator]();
    this.iterator = iterator;
    if (this.#ending !== undefined) void this.#context.run(CLEANUP_HOOK, () => iterator.return?.());
    return iterator;
  }

  abort(reason: unknown): void {
    this.#cancellation.abort(reason);
    void this.end();
  }

  revoke(reason: unknown): void {
    this.abort(reason);
  }

  retire(): void {}

  end(): Promise<void> {
    this.#ending ??= this.#end();
    return this.#ending;
  }

  async #end(): Promise<void> {
    unlisten(this.#signal, this);
    const busy = this.#producing || this.#handle.revokedBy !== undefined;
    const cleanUp = (): unknown => this.iterator?.return?.();
    // A producer that is still at work, or failed to clean up, leaves the value in an unknown state.
    if (busy) {
      void this.#context.run(CLEANUP_HOOK, cleanUp);
      return this.#handle.discard(this.#cancellation.reason);
    }
    const cleaned = await this.#context.runAwaited(CLEANUP_HOOK, cleanUp);
    return cleaned instanceof Failure ? this.#handle.discard(cleaned.cause) : this.#handle.release();
  }
}

/**
 * Chunks that are read from a borrowed value. Each iteration acquires on its first step, and gives
 * the value back on its end, `break`, throw or abort.
 */
export function stream<T, C>(
  source: Source<T>,
  chunks: (value: T, handle: Handle<T>) => StreamChunks<C> | PromiseLike<StreamChunks<C>>,
  options: StreamOptions = {},
): AsyncIterable<Awaited<C>> {
  const context = new Context('stream', options, rules);
  const inner = adopt(source, context);
  checkArgument(context.label, 'chunks', chunks, is.function);
  const { signal, timeoutMs } = options;
  return {
    async *[Symbol.asyncIterator](): AsyncGenerator<Awaited<C>, void> {
      const handle = await inner.acquire({ signal, timeoutMs });
      const iteration = new Iteration(context, handle, signal);
      try {
        const iterator = await iteration.step(async (value) => iteration.begin(await chunks(value, handle)));
        // A chunk that is a promise may still be using the value, so it is awaited within the step.
        const next = async (): Promise<IteratorResult<Awaited<C>>> => {
          const item = await iterator.next();
          return item.done ? item : { value: await item.value };
        };
        for (let item = await iteration.step(next); !item.done; item = await iteration.step(next)) yield item.value;
        iteration.iterator = undefined;
      } finally {
        await iteration.end();
      }
    },
  };
}
