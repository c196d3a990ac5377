import { Kysely, PostgresDialect } from 'kysely';
import { coordinator, type Logger, leased, pool, type Resource } from 'leasehold';
import { ResourceContainer, token } from 'leasehold/container';
import { pgPool, postgres, postgresParticipant } from 'leasehold/postgres';
import type pg from 'pg';
import { Notes, Transactions } from './notes.js';
import { NoteRepository, OutboxRepository, Queries, SCHEMA, type Tables } from './repositories.js';

export interface Settings {
  url: string;
  max: number;
  maxWaiting: number;
  acquireTimeoutMs: number;
}

const Db = token<Resource<pg.Client>>('db');
const Schema = token<unknown>('schema');

export function createApp({ url, ...limits }: Settings, logger: Logger): ResourceContainer {
  const app = new ResourceContainer({ logger });
  app.provide(Db, [], () =>
    leased(pool(postgres(url), { name: 'notes', min: 1, ...limits, logger }), { ttlMs: 30_000, logger }),
  );
  app.provide(Schema, [Db], (db) => db.use((client) => client.query(SCHEMA)));
  // With one database there is no log, and the server needs no setting.
  app.provide(Transactions, [Db], (db) =>
    coordinator({ name: 'notes', participants: { db: postgresParticipant(db) }, logger }),
  );
  // One Kysely serves all requests. Each query goes to its caller's transaction, if there is one.
  app.provide(
    Queries,
    [Transactions],
    (transactions) =>
      new Kysely<Tables>({ dialect: new PostgresDialect({ pool: pgPool(transactions.resource('db')) }) }),
    { close: (queries) => queries.destroy() },
  );
  return app.provideClass(NoteRepository).provideClass(OutboxRepository).provideClass(Notes);
}
