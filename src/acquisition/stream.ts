import { type CommonOptions, Context, commonRules, Failure } from '../core/context.js';
import type { BaseHandle, RevocationListener } from '../core/handles/base-handle.js';
import { adopt } from '../core/recipes/adopt.js';
import { checkArgument, is, type Rules } from '../core/support/options.js';
import type { AcquireOptions, Handle, Source } from '../core/types.js';
import { type AbortListener, listen, unlisten } from '../core/waiting/abort.js';
import { acquireRules } from '../core/waiting/acquire-context.js';

/** Options of `stream`. Here `signal` ends the iteration too, not only the wait for the value. */
export interface StreamOptions extends AcquireOptions, CommonOptions {}

type Chunks<C> = AsyncIterable<C> | Iterable<C>;

const rules: Rules<StreamOptions> = { ...acquireRules, ...commonRules };
const CLEAN_UP = "the producer's clean-up";

/** One iteration's hold on the value. It ends on abort even while the consumer is asleep, or the producer hangs. */
class Flow<T> implements AbortListener, RevocationListener {
  readonly usesValue = true;
  iterator: AsyncIterator<unknown> | Iterator<unknown> | undefined;
  readonly #context: Context;
  readonly #handle: BaseHandle<T>;
  readonly #signal: AbortSignal | undefined;
  #stopped: { reason: unknown } | undefined;
  #interrupt: ((reason: unknown) => void) | undefined;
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
  async step<V>(produce: (value: T) => V | PromiseLike<V>): Promise<V> {
    if (this.#stopped !== undefined) throw this.#stopped.reason;
    const { value } = this.#handle;
    try {
      return await new Promise<V>((resolve, reject) => {
        this.#interrupt = reject;
        Promise.resolve(produce(value)).then(resolve, reject);
      });
    } finally {
      this.#interrupt = undefined;
    }
  }

  /** Chunks that arrive after the end are only cleaned up. */
  begin<C>(chunks: Chunks<C>): AsyncIterator<C> | Iterator<C> {
    const iterator =
      Symbol.asyncIterator in Object(chunks)
        ? (chunks as AsyncIterable<C>)[Symbol.asyncIterator]()
        : (chunks as Iterable<C>)[Symbol.iterator]();
    this.iterator = iterator;
    if (this.#ending !== undefined) void this.#context.run(CLEAN_UP, () => iterator.return?.());
    return iterator;
  }

  abort(reason: unknown): void {
    this.#stopped ??= { reason };
    this.#interrupt?.(reason);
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
    const busy = this.#interrupt !== undefined || this.#handle.revokedBy !== undefined;
    const cleanUp = (): unknown => this.iterator?.return?.();
    // A producer that is still at work, or failed to clean up, leaves the value in an unknown state.
    if (busy) {
      void this.#context.run(CLEAN_UP, cleanUp);
      return this.#handle.discard(this.#stopped?.reason);
    }
    const cleaned = await this.#context.runAwaited(CLEAN_UP, cleanUp);
    return cleaned instanceof Failure ? this.#handle.discard(cleaned.cause) : this.#handle.release();
  }
}

/**
 * Chunks that are read from a borrowed value. Each iteration acquires on its first step, and gives
 * the value back on its end, `break`, throw or abort.
 */
export function stream<T, C>(
  source: Source<T>,
  chunks: (value: T, handle: Handle<T>) => Chunks<C> | PromiseLike<Chunks<C>>,
  options: StreamOptions = {},
): AsyncIterable<Awaited<C>> {
  const context = new Context('stream', options, rules);
  const inner = adopt(source, context);
  checkArgument(context.label, 'chunks', chunks, is.function);
  const { signal, timeoutMs } = options;
  return {
    async *[Symbol.asyncIterator](): AsyncGenerator<Awaited<C>, void> {
      const handle = await inner.acquire({ signal, timeoutMs });
      const flow = new Flow(context, handle, signal);
      try {
        const iterator = await flow.step(async (value) => flow.begin(await chunks(value, handle)));
        // A chunk that is a promise may still be using the value, so it is awaited within the step.
        const next = async (): Promise<IteratorResult<Awaited<C>>> => {
          const item = await iterator.next();
          return item.done ? item : { value: await item.value };
        };
        for (let item = await flow.step(next); !item.done; item = await flow.step(next)) yield item.value;
        flow.iterator = undefined;
      } finally {
        await flow.end();
      }
    },
  };
}
