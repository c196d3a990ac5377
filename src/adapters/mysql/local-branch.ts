import type { Connection } from 'mysql2/promise';
import { LeaseholdError } from '../../core/errors.js';
import type { BranchOptions } from '../../lifecycle/coordinator/participant.js';
import { aborted, MysqlBranch } from './branch.js';
import type { ServerInfo } from './server.js';
import { COMMIT, isConflict, ROLLBACK } from './sql.js';

/** An ordinary transaction, for a branch that will never be prepared. */
export class LocalBranch extends MysqlBranch {
  protected readonly startStatement = 'start transaction';

  constructor(raw: Connection, server: ServerInfo, options: BranchOptions) {
    super(raw, server, options, true);
  }

  prepare(): Promise<never> {
    return Promise.reject(new LeaseholdError('UNSUPPORTED', 'A branch that began with onePhase cannot be prepared.'));
  }

  protected async sendCommit(): Promise<void> {
    await this.raw.query(COMMIT).catch((error) => {
      // Group replication and Galera find conflicts only now.
      throw isConflict(error) ? aborted(error) : error;
    });
  }

  protected async sendRollback(): Promise<void> {
    await this.raw.query(ROLLBACK);
  }
}
