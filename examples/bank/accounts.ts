import type pg from 'pg';

/** The accounts in one database. Plain pg code, which knows nothing of transactions. */
export class Accounts {
  constructor(private readonly db: pg.Pool) {}

  async add(id: number, amount: number): Promise<void> {
    await this.db.query('update accounts set balance = balance + $1 where id = $2', [amount, id]);
  }

  async balances(): Promise<number[]> {
    const { rows } = await this.db.query<{ balance: number }>('select balance from accounts order by id');
    return rows.map((row) => row.balance);
  }
}
