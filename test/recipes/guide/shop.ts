import { coordinator, pool } from 'leasehold';
import { postgres, postgresParticipant } from 'leasehold/postgres';

export const db = pool(postgres({ connectionString: process.env.DATABASE_URL }), { max: 10 });
export const shop = coordinator({ name: 'shop', participants: { db: postgresParticipant(db) } });
