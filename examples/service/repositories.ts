// Plain Kysely code, built once. It knows nothing of pools, transactions or signals.
import { inject, injectable } from 'inversify';
import type { Generated, Kysely } from 'kysely';
import { token } from 'leasehold/container';

export interface Tables {
  notes: { id: Generated<number>; text: string };
  note_events: { id: Generated<number>; kind: string; note_id: number };
}

export const SCHEMA = `
  create table if not exists notes (id serial primary key, text text not null);
  create table if not exists note_events (id serial primary key, kind text not null, note_id int not null)`;

export const Queries = token<Kysely<Tables>>('queries');

@injectable()
export class NoteRepository {
  constructor(@inject(Queries) private readonly db: Kysely<Tables>) {}

  add(text: string) {
    return this.db.insertInto('notes').values({ text }).returningAll().executeTakeFirstOrThrow();
  }

  find(id: number) {
    return this.db.selectFrom('notes').selectAll().where('id', '=', id).executeTakeFirst();
  }
}

/** Events for other services to pick up. */
@injectable()
export class OutboxRepository {
  constructor(@inject(Queries) private readonly db: Kysely<Tables>) {}

  async add(kind: string, noteId: number): Promise<void> {
    await this.db.insertInto('note_events').values({ kind, note_id: noteId }).execute();
  }
}
