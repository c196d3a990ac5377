import { AsyncLocalStorage } from 'node:async_hooks';
import { Context } from '../context.js';
import { LeaseholdError } from '../errors.js';
import type { BaseHandle } from '../handles/base-handle.js';
import { checkArgument, is } from '../support/options.js';
import type { Handle, Source } from '../types.js';
import { listen, unlisten } from '../waiting/abort.js';
import { adopt } from './adopt.js';

const signals = new AsyncLocalStorage<AbortSignal>();
const context = new Context('cancelOn');

/** The signal of the `cancelOn` that the caller is inside, if any. It no longer aborts once that has ended. */
export const currentSignal = (): AbortSignal | undefined => signals.getStore();

/** Takes the value from its holder when `signal` aborts, until the function that this gives is called. */
export function revokeOnAbort(handle: BaseHandle<unknown>, signal: AbortSignal): () => void {
  const listener = {
    abort: (cause: unknown) =>
      handle.revoke(new LeaseholdError('BROKEN', 'The signal given to cancelOn has aborted.', { cause })),
  };
  if (signal.aborted) listener.abort(signal.reason);
  else listen(signal, listener);
  return () => unlisten(signal, listener);
}

/**
 * Runs `work`. If `signal` aborts meanwhile, each connection that it has from a `Pool`, a `createPool`, a `pgPool` or a
 * `mysqlPool` is closed, which cancels its statement on the server. Work that then fails rejects with the signal's reason.
 *
 * @example await cancelOn(request.signal, () => db.selectFrom('orders').selectAll().execute())
 */
export function cancelOn<R>(signal: AbortSignal, work: () => R | PromiseLike<R>): Promise<R>;
/**
 * Like `resource.use(work)`, but `signal` also ends the loan itself.
 *
 * @example await cancelOn(request.signal, db, (client) => client.query('select * from orders'))
 */
export function cancelOn<T, R>(
  signal: AbortSignal,
  resource: Source<T>,
  work: (value: T, handle: Handle<T>) => R | PromiseLike<R>,
): Promise<R>;
export async function cancelOn(
  signal: AbortSignal,
  subject: Source<unknown> | (() => unknown),
  work?: (value: unknown, handle: Handle<unknown>) => unknown,
): Promise<unknown> {
  checkArgument('cancelOn', 'the signal', signal, is.signal);
  checkArgument('cancelOn', 'the work', work ?? subject, is.function);
  const causes = [signal, currentSignal()];
  for (const cause of causes) cause?.throwIfAborted();
  // A request's signal may abort after its answer, when what the work left running is no longer its business.
  const scope = new AbortController();
  for (const cause of causes) listen(cause, scope);
  const use = (source: Source<unknown>): Promise<unknown> =>
    adopt(source, context).use(
      async (_, handle) => {
        const stop = revokeOnAbort(handle as BaseHandle<unknown>, scope.signal);
        try {
          return await work?.(handle.value, handle);
        } finally {
          stop();
        }
      },
      { signal: scope.signal },
    );
  try {
    // The `await` is inside, since an ORM's query may start only when its `then` is called.
    return await signals.run(
      scope.signal,
      async () => await (typeof subject === 'function' ? subject() : use(subject)),
    );
  } catch (error) {
    throw scope.signal.aborted ? scope.signal.reason : error;
  } finally {
    for (const cause of causes) unlisten(cause, scope);
  }
}
