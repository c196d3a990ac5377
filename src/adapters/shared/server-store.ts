import { type CommonOptions, Context, commonRules } from '../../core/context.js';
import { LeaseholdError } from '../../core/errors.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import { adopt, sourceRule } from '../../core/recipes/adopt.js';
import { resource } from '../../core/recipes/recipe.js';
import type { InnerResource } from '../../core/strategies/strategy.js';
import { detached } from '../../core/support/detached.js';
import { checkOptions, type Rule, type Rules } from '../../core/support/options.js';
import { describe } from '../../core/support/redact.js';
import type { AcquireOptions, Source } from '../../core/types.js';
import { listen, unlisten } from '../../core/waiting/abort.js';
import { AcquireContext, cancellationOf } from '../../core/waiting/acquire-context.js';
import { pool } from '../../lifecycle/pool/index.js';
import { isRefusal } from '../../release/store/store-client.js';

/** Options of `postgresStore` and `redisStore`. */
export interface ServerStoreOptions<Client> extends Pick<CommonOptions, 'name' | 'logger' | 'clock'> {
  /**
   * Where the connection that listens comes from; it is discarded afterwards. By default the store opens one with
   * the settings of a borrowed client. With `false`, waiters and watches only poll.
   */
  notifications?: Source<Client> | false | undefined;
}

const serverStoreRules: Rules<ServerStoreOptions<unknown>> = {
  notifications: { allowed: `false or ${sourceRule.allowed}`, test: (v) => v === false || sourceRule.test(v) },
  name: commonRules.name,
  logger: commonRules.logger,
  clock: commonRules.clock,
};

/** How often the listening connection is checked. */
const KEEP_ALIVE_MS = 10_000;

type Listener = (announced: string | undefined) => void;

/** What stores on a server share: a borrowed connection for each call, and one of their own to listen on. */
export abstract class ServerStore<Client> {
  protected readonly context: Context;
  readonly #source: InnerResource<Client>;
  readonly #notifications: InnerResource<Client> | false | undefined;
  readonly #options: Pick<CommonOptions, 'logger' | 'clock'>;
  readonly #subscribers = new Set<{ listener: Listener }>();
  #listening: { close(): Promise<void> } | undefined;

  /** `rules` are for the options that only this kind of store has. */
  constructor(kind: string, source: Source<Client>, options: ServerStoreOptions<Client>, rules: Record<string, Rule>) {
    checkOptions(kind, options, { ...rules, ...serverStoreRules });
    const { notifications, name, logger, clock } = options;
    const context = new Context(kind, { name, logger, clock });
    this.context = context;
    this.#source = adopt(source, context);
    this.#notifications = notifications && adopt(notifications, context);
    this.#options = { logger, clock };
  }

  /** A recipe for new connections to the server that `client` is connected to. */
  protected abstract recipeLike(client: Client): Source<Client>;
  /** Passes a connection's messages on, and keeps it from holding the process open. */
  protected abstract forwardMessages(client: Client, listener: Listener): void;
  /** Subscribes to the store's channel. Repeating it is harmless, so it also serves as the connection's check. */
  protected abstract sendSubscribe(client: Client): Promise<unknown>;
  /** `refused`: trying again is pointless. `demoted`: the server has become a replica. */
  protected abstract classify(error: Error): 'refused' | 'demoted' | undefined;

  subscribe(listener: Listener): () => Promise<void> | undefined {
    const subscriber = { listener };
    this.#subscribers.add(subscriber);
    if (this.#listening !== undefined) queueMicrotask(() => this.#subscribers.has(subscriber) && listener(undefined));
    else if (this.#notifications !== false) this.#listening = detached(() => this.#listen());
    return () => {
      if (!this.#subscribers.delete(subscriber) || this.#subscribers.size > 0) return undefined;
      const listening = this.#listening;
      this.#listening = undefined;
      return listening?.close();
    };
  }

  /** A connection whose answer is given up on is discarded: it may be silently dead. */
  protected async withClient<V>(options: AcquireOptions, work: (client: Client) => Promise<V>): Promise<V> {
    const handle = await this.#source.acquire(options);
    const cancellation = cancellationOf(options);
    const listener = { abort: (reason: unknown) => void handle.discard(reason) };
    try {
      if (cancellation?.aborted) throw cancellation.reason;
      listen(cancellation, listener);
      return await work(handle.value);
    } catch (cause) {
      const kind = cause instanceof Error ? this.classify(cause) : undefined;
      if (kind === 'demoted') void handle.discard(cause);
      if (kind === 'refused') {
        throw new LeaseholdError('STORE_REFUSED', `${this.context.label} was refused: ${describe(cause)}`, { cause });
      }
      // A revoked connection says nothing about the store, and its code, such as CLOSED, would read as final.
      throw cause === handle.revokedBy ? new Error(describe(cause), { cause }) : cause;
    } finally {
      unlisten(cancellation, listener);
      void handle.release();
    }
  }

  /** A pool of one, from which nothing is acquired, keeps the connection open, checked and replaced. */
  #listen(): { close(): Promise<void> } {
    const broadcast: Listener = (announced) => {
      for (const { listener } of this.#subscribers) listener(announced);
    };
    const connections = resource<BaseHandle<Client>>({
      open: ({ signal }) => this.#connect(signal, broadcast),
      close: (handle) => handle.discard(),
      check: (handle) => this.sendSubscribe(handle.value).then(() => true),
      retryable: (error) => !isRefusal(error) && !(error instanceof Error && this.classify(error) === 'refused'),
      watch(handle, broken) {
        if (handle.revokedBy !== undefined) broken(handle.revokedBy);
        handle.listener = {
          usesValue: true,
          revoke: broken,
          retire: () => broken(new Error('Its source wants it back.')),
        };
        broadcast(undefined);
      },
    });
    const name = `notifications of ${this.context.name ?? this.context.kind}`;
    return pool(connections, { ...this.#options, name, min: 1, max: 1, keepAliveMs: KEEP_ALIVE_MS });
  }

  async #connect(signal: AbortSignal, broadcast: Listener): Promise<BaseHandle<Client>> {
    const request = new AcquireContext(this.context, Infinity, true);
    let handle: BaseHandle<Client> | undefined;
    const abort = (): void => {
      request.abort(signal.reason);
      void handle?.discard();
    };
    signal.addEventListener('abort', abort);
    try {
      const recipeLike = async (client: Client) => adopt(this.recipeLike(client), this.context);
      handle = await (this.#notifications || (await this.withClient(request, recipeLike))).acquire(request);
      signal.throwIfAborted();
      this.forwardMessages(handle.value, broadcast);
      await this.sendSubscribe(handle.value);
      return handle;
    } catch (error) {
      await (handle?.discard(error) ?? request.cleanup);
      throw error;
    } finally {
      signal.removeEventListener('abort', abort);
    }
  }
}
