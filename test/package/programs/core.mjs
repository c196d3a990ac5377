// Needs no driver. Logs one warning, and prints `ok`.
import assert from 'node:assert';
import { inspect } from 'node:util';
import { LeaseholdError, leased, pool, resource } from 'leasehold';
import { ResourceContainer, token } from 'leasehold/container';

async function main() {
  const Tickets = token('tickets');
  const app = new ResourceContainer();
  app.provide(Tickets, [], () => leased(pool(resource({ open: () => 42 }), { name: 'desk', max: 1 }), { ttlMs: 20 }));
  await app.start();
  const tickets = app.get(Tickets);
  assert.match(inspect(tickets), /pool "desk"/);
  const forgotten = await tickets.acquire();
  await (await tickets.acquire()).release();
  assert.ok(forgotten.signal.reason instanceof LeaseholdError);
  await app.close();
  console.log('ok');
}

main();
