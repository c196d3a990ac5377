import { Pool } from 'leasehold/postgres';
import pgPromise from 'pg-promise';

const pgp = pgPromise();
Object.assign(pgp, { pg: { ...pgp.pg, Pool } });

export const db = pgp({ connectionString: process.env.DATABASE_URL, max: 10 });
