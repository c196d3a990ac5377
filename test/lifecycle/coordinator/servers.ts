// What the tests on real servers share: PostgreSQL and MariaDB behind one face, and things that are closed after a test.
import { setTimeout as sleep } from 'node:timers/promises';
import { type Participant, pool, type Resource, type TransactionLog } from 'leasehold';
import { mysql, mysqlLog, mysqlParticipant } from 'leasehold/mysql';
import { postgres, postgresLog, postgresParticipant } from 'leasehold/postgres';

export const isPostgres = (url: string) => url.startsWith('postgres');

export const silent = { debug() {}, info() {}, warn() {}, error() {} };

export function poolFor(url: string, options = {}) {
  return pool((isPostgres(url) ? postgres(url) : mysql(url)) as Resource<never>, { logger: silent, ...options });
}

export interface Sql {
  query(sql: string): Promise<unknown>;
}

export function participantFor(url: string, connections: Resource<never>, options = {}): Participant<Sql> {
  return (isPostgres(url) ? postgresParticipant : mysqlParticipant)(connections, options) as Participant<Sql>;
}

export function logFor(url: string, connections: Resource<never>, options = {}): TransactionLog {
  return (isPostgres(url) ? postgresLog : mysqlLog)(connections, options);
}

/** How a database is reached. `direct` goes around the pooler that `url` leads to. */
export interface Route {
  url: string;
  direct?: string;
}

/** A participant and its pools. `forLog` is the one that a log in the same database may share. */
export function connectTo({ url, direct }: Route, poolOptions = {}) {
  const connections = poolFor(url, poolOptions);
  const finishOn = direct === undefined ? undefined : poolFor(direct, poolOptions);
  return {
    participant: participantFor(url, connections, finishOn && { finishOn }),
    forLog: finishOn ?? connections,
    close: () => Promise.all([connections.close(), finishOn?.close()]),
  };
}

/** The ids of the branches that a server holds, asked without the library. */
export async function preparedOn(server): Promise<string[]> {
  if (isPostgres(server.url)) return (await server.query('select gid from pg_prepared_xacts')).map((row) => row.gid);
  return (await server.query('xa recover')).map((row) => String(row.data));
}

/** `what` may be a function, to say what was last in the way. */
export async function until(what: string | (() => string), condition: () => unknown): Promise<void> {
  const giveUpAt = performance.now() + 60_000;
  while (!(await condition())) {
    if (performance.now() > giveUpAt)
      throw new Error(`Gave up waiting until ${typeof what === 'string' ? what : what()}.`);
    await sleep(15);
  }
}
