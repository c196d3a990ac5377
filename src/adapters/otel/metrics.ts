import type { Cache, CacheStats } from '../../lifecycle/cache/types.js';
import type { Coordinator, CoordinatorStats } from '../../lifecycle/coordinator/types.js';
import type { Pool, PoolStats } from '../../lifecycle/pool/types.js';
import type { Leased } from '../../release/leasing/leased/leased.js';
import type { Leases, LeasesStats } from '../../release/leasing/leases/types.js';
import { by, type Probe } from './probe.js';

/** How one kind of strategy is reported. */
export interface Kind<Subject = unknown, Stats = unknown> {
  /** The attribute that carries its name. */
  readonly nameAttribute: string;
  /** Defines the instruments, and gives the functions that end its subscriptions. */
  define(probe: Probe<Stats>, subject: Subject): (() => void)[];
  /** How much is still going on. A closed strategy is reported until this is 0, so that its last values are true. */
  activity(stats: Stats): number;
}

const DB = 'db.client.connection';

const pool: Kind<Pool<unknown>, PoolStats> = {
  nameAttribute: `${DB}.pool.name`,
  activity: (s) => s.size,
  define(probe, pool) {
    const { level, total } = probe;
    level(`${DB}.count`, '{connection}', 'Open connections, by state.', (s) =>
      by(`${DB}.state`, { idle: s.idle, used: s.held + s.checking }),
    );
    level(`${DB}.max`, '{connection}', 'The most connections that may be open.', (s) => s.max);
    level(`${DB}.idle.max`, '{connection}', 'The most connections that may be idle.', (s) => s.max);
    level(`${DB}.idle.min`, '{connection}', 'Connections kept open without traffic.', (s) => s.min);
    level(`${DB}.pending_requests`, '{request}', 'Callers waiting for a connection.', (s) => s.waiting);
    total(`${DB}.timeouts`, '{timeout}', 'Waits for a connection that timed out.', (s) => s.totals.timedOut);
    total('leasehold.pool.refused', '{request}', 'Callers refused by a full queue.', (s) => s.totals.refused);
    total('leasehold.pool.open_failures', '{failure}', 'Opens that failed.', (s) => s.totals.openFailed);
    total('leasehold.pool.leaks', '{connection}', 'Loans that passed leakAfterMs.', (s) => s.totals.leaked);
    total('leasehold.pool.closed', '{connection}', 'Connections closed, by reason.', (s) =>
      by('leasehold.reason', s.closedBy),
    );
    const created = probe.duration(`${DB}.create_time`, 'Time taken to open a connection.');
    const waited = probe.duration(`${DB}.wait_time`, 'Time taken to get a connection from the pool.');
    const used = probe.duration(`${DB}.use_time`, 'Time from getting a connection to giving it back.');
    return [
      pool.on('opened', ({ openMs }) => created(openMs)),
      pool.on('acquired', ({ waitMs }) => waited(waitMs)),
      pool.on('released', ({ heldMs }) => used(heldMs)),
    ];
  },
};

const cache: Kind<Cache<unknown, unknown>, CacheStats> = {
  nameAttribute: 'leasehold.name',
  activity: (s) => s.size,
  define({ level, total }) {
    level('leasehold.cache.entries', '{entry}', 'Entries, by state.', ({ opening, idle, held, closing }) =>
      by('leasehold.state', { opening, idle, held, closing }),
    );
    level('leasehold.cache.weight', '{weight}', 'What counts towards max.', (s) => s.weight);
    level('leasehold.cache.max', '{weight}', 'The bound on the weight.', (s) => s.max);
    level('leasehold.cache.waiting', '{request}', 'Callers waiting for room or a load.', (s) => s.waiting);
    total('leasehold.cache.requests', '{request}', 'Requests, by result.', ({ totals }) =>
      by('leasehold.result', { hit: totals.hits, miss: totals.misses }),
    );
    total('leasehold.cache.loads', '{load}', 'Loads, by result.', ({ totals }) =>
      by('leasehold.result', { loaded: totals.opened, failed: totals.openFailed }),
    );
    total('leasehold.cache.timeouts', '{timeout}', 'Waits that timed out.', (s) => s.totals.timedOut);
    total('leasehold.cache.removed', '{entry}', 'Entries removed, by reason.', (s) =>
      by('leasehold.reason', s.removedBy),
    );
    return [];
  },
};

const leased: Kind<Leased<unknown>, ReturnType<Leased<unknown>['stats']>> = {
  nameAttribute: 'leasehold.name',
  activity: (s) => s.held,
  define({ level, total }) {
    level('leasehold.leased.held', '{handle}', 'Handles that are out.', (s) => s.held);
    total('leasehold.leased.expired', '{handle}', 'Handles taken back on expiry.', (s) => s.expired);
    return [];
  },
};

const leases: Kind<Leases, LeasesStats> = {
  nameAttribute: 'leasehold.name',
  activity: (s) => s.held,
  define(probe, leases) {
    const { level, total } = probe;
    level('leasehold.leases.held', '{lease}', 'Leases that this process holds.', (s) => s.held);
    level('leasehold.leases.waiting', '{request}', 'Callers waiting for a lease.', (s) => s.waiting);
    total('leasehold.leases.lost', '{lease}', 'Leases lost while held.', (s) => s.totals.lost);
    total('leasehold.leases.timeouts', '{timeout}', 'Waits that timed out.', (s) => s.totals.timedOut);
    total('leasehold.leases.store_failures', '{failure}', 'Failed calls to the store.', (s) => s.totals.storeFailed);
    const waited = probe.duration('leasehold.leases.wait_time', 'Time taken to get a lease.');
    const held = probe.duration('leasehold.leases.hold_time', 'Time from getting a lease to its release or loss.');
    return [
      leases.on('acquired', ({ waitMs }) => waited(waitMs)),
      leases.on('released', ({ heldMs }) => held(heldMs)),
      leases.on('lost', ({ heldMs }) => held(heldMs)),
    ];
  },
};

const TX = 'leasehold.transaction';

const coordinator: Kind<Coordinator, CoordinatorStats> = {
  nameAttribute: 'leasehold.name',
  activity: (s) => s.running,
  define(probe, coordinator) {
    const { level, total, gauge } = probe;
    level(`${TX}.running`, '{transaction}', 'Transactions under way.', (s) => s.running);
    // A gauge, because every process that shares the log sees the same ones.
    gauge(`${TX}.unfinished`, '{transaction}', 'Transactions left to recovery or an operator.', (s) => s.unfinished);
    gauge(`${TX}.unfinished.max_age`, 's', 'The age of the oldest of those.', (s) => s.oldestUnfinishedMs / 1000);
    total(`${TX}.recovered`, '{transaction}', 'Transactions that recovery finished.', (s) => s.totals.recovered);
    total(`${TX}.recovery_failures`, '{failure}', 'Recoveries that failed.', (s) => s.totals.recoveryFailed);
    total(`${TX}.heuristic`, '{branch}', 'Branches that ended against the decision.', (s) => s.totals.heuristic);
    const took = probe.duration(`${TX}.duration`, 'Time that a transaction took, by outcome.');
    return [coordinator.on('finished', ({ durationMs, outcome }) => took(durationMs, { [`${TX}.outcome`]: outcome }))];
  },
};

/** By `Context.kind`. */
export const kinds = { pool, cache, leased, leases, coordinator } as Readonly<Record<string, Kind>>;
