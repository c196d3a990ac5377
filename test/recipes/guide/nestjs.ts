import { Global, Inject, Injectable, Module } from '@nestjs/common';
import { Kysely, PostgresDialect } from 'kysely';
import type { Coordinator } from 'leasehold';
import { pgPool } from 'leasehold/postgres';
import { db, shop } from './shop.js';

const dialect = new PostgresDialect({ pool: pgPool(shop.resource('db')) });

@Global()
@Module({
  providers: [
    { provide: 'shop', useValue: shop },
    { provide: Kysely, useValue: new Kysely({ dialect }) },
  ],
  exports: ['shop', Kysely],
})
export class DatabaseModule {
  onModuleInit() {
    return shop.ready();
  }

  async onApplicationShutdown() {
    await shop.close();
    await db.close();
  }
}

@Injectable()
export class Checkout {
  constructor(
    @Inject('shop') private readonly shop: Coordinator,
    @Inject(Kysely) private readonly db: Kysely<{ items: { id: number } }>,
  ) {}

  place(ids: number[]) {
    return this.shop.transaction(async () => {
      for (const id of ids) await this.db.insertInto('items').values({ id }).execute();
    });
  }
}
