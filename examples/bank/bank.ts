// A bank with two databases, east and west, and the container that holds it together.
import { inject, injectable } from 'inversify';
import { type Coordinator, coordinator, type Logger, leased, type Participant, pool, type Resource } from 'leasehold';
import { ResourceContainer, token, transactional } from 'leasehold/container';
import { pgPool, postgres, postgresLog, postgresParticipant } from 'leasehold/postgres';
import type pg from 'pg';
import { Accounts } from './accounts.js';

export interface Settings {
  east: string;
  west: string;
  /** For each database. */
  connections: number;
}

/** Moves `amount` from an account in the east to one in the west, or back if it is negative. */
export interface Transfer {
  east: number;
  west: number;
  amount: number;
}

export const LEASE_MS = 500;

type Branches = Record<'east' | 'west', Participant<pg.Client>>;

export const East = token<Resource<pg.Client>>('east');
export const West = token<Resource<pg.Client>>('west');
export const Tellers = token<Resource<pg.Client>>('tellers');
export const Transactions = token<Coordinator<Branches>>('transactions');
export const EastAccounts = token<Accounts>('east accounts');
export const WestAccounts = token<Accounts>('west accounts');

@injectable()
export class Bank {
  constructor(
    @inject(EastAccounts) private readonly east: Accounts,
    @inject(WestAccounts) private readonly west: Accounts,
  ) {}

  /** Both databases change, or neither does. */
  @transactional(Transactions, (_transfer: Transfer, signal?: AbortSignal) => ({ signal }))
  async transfer({ east, west, amount }: Transfer, _signal?: AbortSignal): Promise<void> {
    // Always east first: neither database could see a deadlock that spans both.
    await this.east.add(east, -amount);
    await this.west.add(west, amount);
  }
}

export function createApp(settings: Settings, logger: Logger): ResourceContainer {
  const connect = (name: 'east' | 'west') =>
    pool(postgres(settings[name]), { name, min: 1, max: settings.connections, logger });
  return (
    new ResourceContainer({ logger })
      .provide(East, [], () => connect('east'))
      .provide(West, [], () => connect('west'))
      .provide(Tellers, [East], (east) => leased(east, { name: 'tellers', ttlMs: LEASE_MS, logger }))
      .provide(Transactions, [East, West], (east, west) =>
        coordinator({
          name: 'bank',
          log: postgresLog(east),
          participants: { east: postgresParticipant(east), west: postgresParticipant(west) },
          // A service would recover every few seconds. Here it is done on request, to show what it finds.
          recoverEveryMs: Infinity,
          logger,
        }),
      )
      // Each query on these pools goes to its caller's transaction, if there is one.
      .provide(EastAccounts, [Transactions], (transactions) => new Accounts(pgPool(transactions.resource('east'))))
      .provide(WestAccounts, [Transactions], (transactions) => new Accounts(pgPool(transactions.resource('west'))))
      .provideClass(Bank)
  );
}

/** Prints warnings as plain lines. A service would pass its pino logger. */
export const logger: Logger = {
  debug() {},
  info() {},
  warn: (_fields, message) => console.log(`   warning: ${message}`),
  error: (_fields, message) => console.log(`   error: ${message}`),
};
