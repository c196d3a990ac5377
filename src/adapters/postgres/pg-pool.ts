import type { Client, ClientConfig, DatabaseError, Pool, PoolClient, PoolOptions, Submittable } from 'pg';
import { ignore } from '../../core/support/async.js';
import { invalid } from '../../core/support/options.js';
import type { Source } from '../../core/types.js';
import { type Checkout, callBack, type FacadeOptions, inCallerContext, PoolFacade } from '../shared/pool-facade.js';
import { detachFailed, failSubmittable, pg, rememberEarlyClose } from './session.js';

type Callback = (error?: Error, ...results: unknown[]) => void;

/** pg's overloads, as one signature. */
type Send = (this: Client, ...args: unknown[]) => unknown;

/** After a failover a connection can be left on a server that has become a standby. A new one finds the primary. */
const READ_ONLY_TRANSACTION = '25006';

/** Whether the server hangs up after this error. It translates the severity, so the usual codes count as well. */
const isFatal = ({ severity, code }: DatabaseError): boolean =>
  severity === 'FATAL' || severity === 'PANIC' || /^(57P0|25P0[34])/.test(code ?? '');

const isSubmittable = (query: unknown): query is Submittable => typeof (query as Submittable)?.submit === 'function';

/** A real `pg.Pool`, since ORMs ask with `instanceof`. Every method is replaced, so it opens nothing itself. */
class PgPool extends (pg.Pool as new () => NodeJS.EventEmitter & { options: PoolOptions }) {
  readonly #facade: PoolFacade<Client>;

  constructor(source: Source<Client>, options: FacadeOptions | undefined) {
    super();
    const facade = new PoolFacade('pgPool', source, options, {
      firstCheckout: (client) => this.#emit('connect', client),
      closed: (client, cause) => {
        if (cause !== undefined) this.#emit('error', cause, client);
        this.#emit('remove', client);
      },
    });
    this.#facade = facade;
    const target = facade.target as string | ClientConfig | undefined;
    // pg.Pool's constructor is what fills in the defaults and hides the password.
    this.options = new pg.Pool(typeof target === 'string' ? { connectionString: target } : target).options;
    Object.defineProperties(this.options, {
      min: { get: () => facade.counts.min },
      max: { get: () => facade.counts.max },
    });
    Object.defineProperties(this, { ending: { get: () => facade.ending }, ended: { get: () => facade.ended } });
  }

  get totalCount(): number {
    return this.#facade.counts.size;
  }

  get idleCount(): number {
    return this.#facade.counts.idle;
  }

  get waitingCount(): number {
    return this.#facade.counts.waiting;
  }

  connect(callback?: Callback): Promise<PoolClient> | undefined {
    const stable = this.#facade.wantsStableIdentity();
    const client = this.#facade.checkOut().then((checkout) => this.#clientFor(checkout, stable));
    if (!callback) return client;
    callBack(
      client,
      (lent) => callback(undefined, lent, lent.release),
      (error) => callback(error, undefined, ignore),
    );
  }

  query(query: unknown, values?: unknown, callback?: Callback): unknown {
    if (typeof query === 'function')
      return process.nextTick(query, invalid('pgPool', 'the query', query, 'text, a config or a cursor'));
    if (typeof values === 'function') return this.query(query, undefined, values as Callback);
    if (isSubmittable(query)) {
      withBoundCallback([query]);
      rememberEarlyClose(query);
      if (!callback) return this.#submit(query);
    }
    const result = this.#run(query, values);
    if (!callback) return result;
    callBack(result, (value) => callback(undefined, value), callback);
  }

  end(callback?: Callback): Promise<void> | undefined {
    const ended = this.#facade.end();
    if (!callback) return ended;
    callBack(ended, () => callback(), callback);
  }

  /** No one else sees this connection, so it needs no proxy. */
  async #run(query: unknown, values: unknown): Promise<unknown> {
    const checkout = await this.#facade.checkOut();
    const client = checkout.connection;
    this.#emit('acquire', client);
    let fault: unknown;
    try {
      return await new Promise((resolve, reject) => {
        (client.query as Send)(query, values, (error: unknown, result: unknown) =>
          error ? reject(error) : resolve(result),
        );
      });
    } catch (error) {
      // If it were released, a dying connection would be reported again, as one that failed while idle.
      if ((error as DatabaseError).code === READ_ONLY_TRANSACTION || isFatal(error as DatabaseError)) fault = error;
      // When pg cannot send a value, it closes the named statement but goes on taking it for prepared.
      if ((query as { name?: string } | undefined)?.name && !(error as DatabaseError).severity) fault = error;
      // The driver's stack leads to the socket; this one leads to the caller.
      if (error instanceof Error) Error.captureStackTrace(error);
      throw error;
    } finally {
      this.#release(checkout, fault);
    }
  }

  /** A cursor or stream holds its connection until it is read to the end, closed or fails. */
  #submit(query: Submittable): Submittable {
    const start = (checkout: Checkout<Client>): void => {
      const client = checkout.connection;
      const done = (): void => {
        client.off('drain', done).off('end', done);
        detachFailed(query);
        this.#release(checkout, undefined);
      };
      this.#emit('acquire', client);
      client.query(query);
      // A user's own recipe may give a pipeline, which refuses cursors without sending anything, and will not drain.
      if (client.pipeline && !(query instanceof pg.Query)) done();
      else client.on('drain', done).on('end', done);
    };
    callBack(this.#facade.checkOut(), start, (error) => failSubmittable(query, error));
    return query;
  }

  #clientFor(checkout: Checkout<Client>, stable: boolean): PoolClient {
    const { handle, connection } = checkout;
    this.#emit('acquire', connection);
    const methods = {
      release: (fault?: unknown) => this.#release(checkout, fault),
      query(...args: unknown[]): unknown {
        let client: Client;
        try {
          client = handle.value;
        } catch (error) {
          return failQuery(
            error,
            args[0],
            args.findLast((arg) => typeof arg === 'function'),
          );
        }
        return (client.query as Send)(...withBoundCallback(args));
      },
      end: (callback?: Callback) => {
        const ended = handle.discard();
        if (!callback) return ended;
        callBack(ended, () => callback(), callback);
      },
    };
    return this.#facade.proxyFor(checkout, connection, methods, stable) as PoolClient;
  }

  #release(checkout: Checkout<Client>, fault: unknown): void {
    if (this.#facade.returnConnection(checkout, fault)) this.#emit('release', fault, checkout.connection);
  }

  #emit(event: string, ...details: unknown[]): void {
    this.#facade.emit(this, event, details);
  }
}

// With two copies of pg installed, Drizzle goes by this name, which a minifier would change.
Object.defineProperty(PgPool, 'name', { value: 'PgPool' });

/** The arguments of `query`, with the callback bound to its caller's context in whichever place pg takes one. */
function withBoundCallback(args: unknown[]): unknown[] {
  const [query, ...rest] = args as [{ callback?: unknown } | undefined, ...unknown[]];
  if (typeof query?.callback !== 'function') return args.map(inCallerContext);
  const callback = inCallerContext(query.callback);
  // A config may be used again, by another caller, so it is not written to.
  const bound = isSubmittable(query)
    ? Object.assign(query, { callback })
    : Object.create(query, { callback: { value: callback, writable: true, enumerable: true } });
  return [bound, ...rest.map(inCallerContext)];
}

/** Fails a former holder's query in the form in which it was asked. */
function failQuery(error: unknown, query: unknown, callback: unknown): unknown {
  if (typeof callback === 'function') process.nextTick(callback, error);
  else if (isSubmittable(query)) process.nextTick(failSubmittable, query, error);
  else return Promise.reject(error);
  return isSubmittable(query) ? query : undefined;
}

/**
 * Stands wherever a `pg.Pool` does, and lends from `resource`. Its `end()` closes `resource`.
 *
 * @example new Kysely({ dialect: new PostgresDialect({ pool: pgPool(pool(postgres(url))) }) })
 */
export function pgPool(resource: Source<Client>, options?: FacadeOptions): Pool {
  return new PgPool(resource, options) as unknown as Pool;
}
