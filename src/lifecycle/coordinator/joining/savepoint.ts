/** A branch on which a savepoint has been used. */
export interface SavepointHost {
  /** Gives false if the statements in it were undone. Never rejects. */
  endSavepoint(savepoint: Savepoint, keep: boolean): Promise<boolean>;
}

/** A nested transaction, or an ORM's own. It is set on a branch only when its first statement goes there. */
export class Savepoint {
  /** A later one has a higher number. */
  readonly serial: number;
  readonly hosts = new Set<SavepointHost>();
  state: 'open' | 'kept' | 'undone' = 'open';
  /** Set if joined work inside it has failed, so that it must not be kept. */
  failure: { cause: unknown } | undefined;

  constructor(serial: number) {
    this.serial = serial;
  }

  get name(): string {
    return `leasehold_${this.serial}`;
  }

  /** Gives whether it was kept on every branch. */
  async end(keep: boolean): Promise<boolean> {
    if (this.state !== 'open') return false;
    this.state = keep ? 'kept' : 'undone';
    const kept = await Promise.all([...this.hosts].map((host) => host.endSavepoint(this, keep)));
    if (kept.includes(false)) this.state = 'undone';
    return this.state === 'kept';
  }
}
