import type { BaseHandle } from '../../../core/handles/base-handle.js';
import { ignore } from '../../../core/support/async.js';
import type { Deadline } from '../../../core/time/deadlines.js';
import type { AcquireOptions } from '../../../core/types.js';
import { Abortable, listen, unlisten } from '../../../core/waiting/abort.js';
import { AcquireContext, cancellationOf } from '../../../core/waiting/acquire-context.js';
import type { InternalPool } from '../../pool/pool.js';
import { DEADLOCK_AFTER_MS } from '../../pool/reserve.js';
import type { Member } from '../member.js';
import type { Services } from './services.js';

/**
 * Acquires one transaction's connections, so that transactions never deadlock on pools.
 *
 * Pools have ranks, and every cycle of waits has someone who holds a connection and wants one of the same or a lower
 * rank. If that one's pool stays exhausted, it takes the coordinator's single overflow permit, and from then on opens
 * what it needs beyond `max`. So it ends, and returns the connections that the others wait for.
 */
export class Connections {
  readonly #services: Services;
  /** Those of the transaction that is suspended until this one ends. */
  readonly #outer: Connections | undefined;
  #highestRank = -1;
  #hasPermit = false;
  #closed = false;

  constructor(services: Services, outer: Connections | undefined) {
    this.#services = services;
    this.#outer = outer;
  }

  /** Notes that a connection of `member` is held from now on. */
  hold(member: Member): void {
    this.#highestRank = Math.max(this.#highestRank, member.rank.order);
  }

  acquire(member: Member, options: AcquireOptions | undefined): Promise<BaseHandle<unknown>> {
    if (member.pool === undefined || !this.holdsFrom(0)) return member.source.acquire(options);
    return this.#acquireWhileHolding(member, member.pool, options);
  }

  close(): void {
    if (this.#hasPermit) this.#services.overflowPermit.release();
    this.#closed = true;
    this.#hasPermit = false;
    this.#highestRank = -1;
  }

  /** Whether this transaction, or one that it suspends, holds a connection of this rank or a higher one. */
  private holdsFrom(rank: number): boolean {
    return this.#highestRank >= rank || (this.#outer?.holdsFrom(rank) ?? false);
  }

  private get mayOverflow(): boolean {
    return this.#hasPermit || (this.#outer?.mayOverflow ?? false);
  }

  /** Waits at the front of the pool's queue, and if it may be in a deadlock, for the permit as well. */
  async #acquireWhileHolding(
    member: Member,
    pool: InternalPool<unknown>,
    options: AcquireOptions | undefined,
  ): Promise<BaseHandle<unknown>> {
    const { context } = this.#services;
    const request = new AcquireContext(context, options?.timeoutMs, false);
    const cancellation = cancellationOf(options);
    const permitWait = new Abortable();
    let nextLook: Deadline | undefined;
    let overflowing = false;
    const look = (): void => {
      const { held, max } = pool.stats();
      // With room in the pool, it is only the server that is slow.
      if (held < max) nextLook = context.background.after(DEADLOCK_AFTER_MS, look);
      else {
        this.#takePermit(permitWait).then(() => {
          overflowing = !request.aborted;
          request.abort(undefined);
        }, ignore);
      }
    };
    request.urgent = true;
    if (cancellation?.aborted) throw cancellation.reason;
    listen(cancellation, request);
    if (this.mayOverflow || this.holdsFrom(member.rank.order)) {
      if (pool.reserve.exhausted && (this.mayOverflow || pool.reserve.overflowIsOpen)) look();
      else nextLook = context.background.after(DEADLOCK_AFTER_MS, look);
    }
    try {
      return await member.source.acquire(request);
    } catch (error) {
      if (!overflowing) throw error;
    } finally {
      if (nextLook !== undefined) context.background.cancel(nextLook);
      permitWait.abort(undefined);
      unlisten(cancellation, request);
    }
    return pool.reserve.acquireOverflow(options ?? {});
  }

  async #takePermit(wait: Abortable): Promise<void> {
    if (this.mayOverflow) return;
    const { overflowPermit } = this.#services;
    await overflowPermit.acquire(wait);
    if (this.#closed || this.#hasPermit) overflowPermit.release();
    else this.#hasPermit = true;
  }
}
