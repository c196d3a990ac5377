import { inject, injectable } from 'inversify';
import type { Coordinator, Participant } from 'leasehold';
import { token, transactional } from 'leasehold/container';
import type pg from 'pg';
import { NoteRepository, OutboxRepository } from './repositories.js';

export const Transactions = token<Coordinator<{ db: Participant<pg.Client> }>>('transactions');

/** When `signal` aborts, a call gives up its place in the pool's queue, or is rolled back. */
const untilAborted = (_input: unknown, signal: AbortSignal) => ({ signal });

@injectable()
export class Notes {
  constructor(
    @inject(NoteRepository) private readonly notes: NoteRepository,
    @inject(OutboxRepository) private readonly outbox: OutboxRepository,
  ) {}

  /** The note and its event are stored together, or not at all. */
  @transactional(Transactions, untilAborted)
  async add(text: string, _signal: AbortSignal) {
    const note = await this.notes.add(text);
    await this.outbox.add('note-added', note.id);
    return note;
  }

  @transactional(Transactions, untilAborted)
  async find(id: number, _signal: AbortSignal) {
    return this.notes.find(id);
  }
}
