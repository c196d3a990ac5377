import { setImmediate } from 'node:timers/promises';
import { PrismaPg } from '@prisma/adapter-pg';
import { pgPool } from 'leasehold/postgres';
import { PrismaClient } from './generated/client.js';
import { shop } from './shop.js';

export const prisma = new PrismaClient({ adapter: new PrismaPg(pgPool(shop.resource('db'))) }).$extends({
  query: {
    // Each call gets its own turn of the event loop, so Prisma cannot send it with another caller's.
    async $allOperations({ args, query }) {
      await setImmediate();
      return query(args);
    },
  },
});
