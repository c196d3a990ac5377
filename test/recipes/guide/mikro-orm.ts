import { MikroORM, type Options } from '@mikro-orm/postgresql';
import { PostgresDialect } from 'kysely';
import { Pool } from 'leasehold/postgres';

export function createOrm(options: Options): MikroORM {
  const connect = async () => new Pool(orm.em.getConnection().mapOptions({}));
  const orm: MikroORM = new MikroORM({ ...options, driverOptions: new PostgresDialect({ pool: connect }) });
  return orm;
}
