import type { Cluster, Redis } from 'ioredis';
import { LeaseholdError } from '../../core/errors.js';
import { resource } from '../../core/recipes/recipe.js';
import { ignore } from '../../core/support/async.js';
import type { Rules } from '../../core/support/options.js';
import type { AcquireOptions, Source } from '../../core/types.js';
import type { Claim, ClaimResult, Store, StoreRecord } from '../../release/store/store.js';
import { ServerStore, type ServerStoreOptions } from '../shared/server-store.js';
import { redis } from './redis.js';
import { CLAIM, FORMAT, LIST, PUT, RELEASE, type Script } from './store-scripts.js';

type Client = Redis | Cluster;

/** Options of `redisStore`. */
export interface RedisStoreOptions extends ServerStoreOptions<Client> {
  /** Begins each key and the channel, after ioredis's own `keyPrefix`. Default `leasehold:`. */
  prefix?: string | undefined;
}

const rules: Rules<Pick<RedisStoreOptions, 'prefix'>> = {
  prefix: { allowed: 'a string without braces', test: (v) => typeof v === 'string' && !/[{}]/.test(v) },
};

const isCluster = (client: Client): client is Cluster => client.isCluster;

/** Sends the commands of one turn in one write, which is most of their cost when many callers share a client. */
function batchWrites(client: Client): void {
  if (isCluster(client) || client.stream?.writableCorked !== 0 || client.commandQueue.length === 0) return;
  const { stream } = client;
  stream.cork();
  process.nextTick(() => stream.uncork());
}

class RedisStore extends ServerStore<Client> implements Store {
  readonly #prefix: string;
  /** One hash tag for all records, since a listing reads across names. */
  readonly #recordKeys: string[];
  /** Claims that are in a key's sorted sets, for which the short forms of claim and release cannot work. */
  readonly #queued = new WeakSet<object>();

  constructor(source: Source<Client>, options: RedisStoreOptions) {
    super('redisStore', source, options, rules);
    this.#prefix = options.prefix ?? 'leasehold:';
    this.#recordKeys = ['data', 'keys', 'expiry'].map((part) => `${this.#prefix}{records}:${part}`);
  }

  claim(claim: Claim, options: AcquireOptions): Promise<ClaimResult> {
    const { key, id, mode, permits, ttlMs, waitingTtlMs } = claim;
    return this.withClient(options, async (client) => {
      // Most keys are free, and for those the short form is enough.
      const short = this.#queued.has(claim) ? undefined : [id, mode, permits, ttlMs];
      let answer =
        short === undefined ? 'b' : ((await this.#run(client, CLAIM, [this.#stateKey(key)], short)) as string);
      if (answer === 'b') {
        answer = (await this.#run(client, CLAIM, this.#queueKeys(key), [
          id,
          mode,
          permits,
          ttlMs,
          waitingTtlMs,
        ])) as string;
      }
      const letter = answer[0];
      const digits = answer.slice(1);
      if (letter === 'h' || letter === 'w') this.#queued.add(claim);
      if (letter === 'o' || letter === 'h') return { state: 'held', token: BigInt(digits) };
      if (letter === 'w') return { state: 'waiting', retryMs: Number(digits) };
      return letter === 'c' ? { state: 'conflict', permits: Number(digits) } : { state: 'absent' };
    });
  }

  release(claim: Pick<Claim, 'key' | 'id'>, options: AcquireOptions): Promise<void> {
    return this.withClient(options, async (client) => {
      batchWrites(client);
      if (!this.#queued.has(claim) && Number(await client.hdel(this.#stateKey(claim.key), claim.id)) === 1) return;
      await this.#run(client, RELEASE, this.#queueKeys(claim.key), [claim.id, this.#channel(client)]);
    });
  }

  async put({ key, data, ttlMs, final }: StoreRecord, options: AcquireOptions): Promise<void> {
    await this.withClient(options, (client) =>
      this.#run(client, PUT, this.#recordKeys, [key, data, ttlMs, this.#channel(client), final ? 'f' : 'r']),
    );
  }

  async list(prefix: string, options: AcquireOptions): Promise<StoreRecord[]> {
    const rows = await this.withClient(options, (client) => this.#run(client, LIST, this.#recordKeys, [prefix]));
    return (rows as [string, string, number][]).map(([key, data, left]) => ({ key, data, ttlMs: Number(left) }));
  }

  protected recipeLike(client: Client): Source<Client> {
    if (!isCluster(client)) return redis(client.options);
    return resource({
      open: () => client.duplicate([], { lazyConnect: false, enableOfflineQueue: true }).on('error', ignore),
      close: (cluster) => cluster.disconnect(),
    });
  }

  protected forwardMessages(client: Client, listener: (announced: string) => void): void {
    client.on('message', (_channel: string, message: string) => listener(message));
    if (!isCluster(client)) client.stream?.unref();
  }

  protected sendSubscribe(client: Client): Promise<unknown> {
    return client.subscribe(this.#channel(client));
  }

  protected classify({ message }: Error): 'refused' | 'demoted' | undefined {
    if (/^(-?READONLY|ERR .*-READONLY)/.test(message)) return 'demoted';
    const refused =
      /^(NOPERM|NOAUTH|WRONGPASS|CROSSSLOT|WRONGTYPE|ERR (unknown command|The user executing|ACL failure))/;
    return refused.test(message) ? 'refused' : undefined;
  }

  /** The braces put it in one slot of a cluster with its queue. */
  #stateKey(key: string): string {
    return `${this.#prefix}lease:{${key}}`;
  }

  #queueKeys(key: string): string[] {
    const state = this.#stateKey(key);
    return [state, `${state}:line`, `${state}:expiry`];
  }

  /** ioredis prefixes keys, but not channels. */
  #channel(client: Client): string {
    return `${client.options.keyPrefix ?? ''}${this.#prefix}news`;
  }

  #run(client: Client, { sha, lua }: Script, keys: string[], args: (string | number)[]): Promise<unknown> {
    batchWrites(client);
    return client.evalsha(sha, keys.length, ...keys, ...args).catch((error: Error) => {
      const loaded = error.message.startsWith('NOSCRIPT') ? client.eval(lua, keys.length, ...keys, ...args) : undefined;
      return (loaded ?? Promise.reject(error)).catch((cause: Error) => {
        const found = /LEASEHOLD_FORMAT (\S+)/.exec(cause.message)?.[1];
        if (found === undefined) throw cause;
        const message = `found format ${found} at ${keys[0]}, and reads only ${FORMAT}. Upgrade leasehold, or use another prefix.`;
        throw new LeaseholdError('UNSUPPORTED', `${this.context.label} ${message}`, { cause });
      });
    });
  }
}

/** A store for `leases` and `registry` on Redis 6 or later. It borrows a client of `source` for each call. */
export function redisStore(source: Source<Client>, options: RedisStoreOptions = {}): Store {
  return new RedisStore(source, options);
}
