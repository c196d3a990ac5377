import { LeaseholdError } from '../../core/errors.js';
import { ignore } from '../../core/support/async.js';
import { detached } from '../../core/support/detached.js';
import type { AcquireOptions } from '../../core/types.js';
import { WaitQueue } from '../../core/waiting/wait-queue.js';
import { type Beating, Heartbeat } from '../../release/store/heartbeat.js';
import { isRefusal, LONGEST_PAUSE_MS, SHORTEST_TRY_MS } from '../../release/store/store-client.js';
import { checkAttributes, farewell, freeze, presence } from './records.js';
import type { Directory, Part } from './registry-state.js';
import type { Attributes, Instance, Registration } from './types.js';

/** Each beat writes the whole record, so renewing, updating and registering again are one and the same. */
export class Registrant implements Registration, Part, Beating {
  instance: Instance;
  readonly #directory: Directory;
  readonly #ttlMs: number;
  readonly #heartbeat: Heartbeat;
  /** Callers who wait for a write. Each one's note is the revision that it waits for. */
  readonly #callers: WaitQueue<void, number>;
  #revision = 0;
  #returns = 0;
  #lapsesAt = Infinity;
  #registered = false;
  #ending: Promise<void> | undefined;

  constructor(directory: Directory, instance: Instance, ttlMs: number) {
    this.instance = instance;
    this.#directory = directory;
    this.#ttlMs = ttlMs;
    this.#heartbeat = new Heartbeat(directory.context, this);
    this.#callers = new WaitQueue(directory.context, directory.acquireTimeoutMs, {
      timedOut: ({ timeoutMs }) =>
        directory.timeout(`could not register ${JSON.stringify(instance.name)} within ${timeoutMs} ms.`),
      gaveUp: () => this.#registered || this.#end(this.#releasedError()),
    });
    directory.parts.add(this);
  }

  async update(attributes: Attributes, options?: AcquireOptions): Promise<void> {
    const { label } = this.#directory.context;
    checkAttributes(label, attributes);
    const refusal = this.#directory.rejectionFor(options);
    if (refusal !== undefined) return refusal;
    if (this.#heartbeat.stopped) throw this.#releasedError();
    const { id, name, endpoint } = this.instance;
    this.instance = freeze(id, name, endpoint, attributes);
    return this.write(options);
  }

  write(options: AcquireOptions | undefined): Promise<void> {
    const written = this.#callers.add(options, undefined, ++this.#revision);
    this.#heartbeat.wake();
    return written;
  }

  release(): Promise<void> {
    const ending = this.#end(this.#releasedError());
    this.#directory.context.keepAlive(ending);
    return ending;
  }

  close(): Promise<void> {
    return this.#end(this.#directory.closedError());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.release();
  }

  async beat(): Promise<number> {
    const directory = this.#directory;
    const { clock, hookTimeoutMs } = directory.context;
    const [sentAt, revision] = [clock.now(), this.#revision];
    if (sentAt >= this.#lapsesAt) this.#returns++;
    const record = presence(this.instance, this.#ttlMs, this.#returns);
    const timeoutMs = this.#registered ? Math.max(this.#ttlMs / 3, SHORTEST_TRY_MS) : Infinity;
    await directory.call((store, call) => store.put(record, call), Math.min(timeoutMs, hookTimeoutMs));
    this.#lapsesAt = sentAt + this.#ttlMs;
    while (Number(this.#callers.first?.data) <= revision) this.#callers.shift()?.resolve();
    if (!this.#registered && !this.#heartbeat.stopped) {
      this.#registered = true;
      directory.counts.registrations++;
      directory.report('registered', { instance: this.instance });
    }
    return sentAt + this.#ttlMs / 3 - clock.now();
  }

  missed(error: unknown): number {
    if (!isRefusal(error)) return Math.min(this.#ttlMs / 10, LONGEST_PAUSE_MS);
    this.#callers.rejectAll(error);
    if (!this.#registered) void this.#end(this.#releasedError());
    return this.#ttlMs / 3;
  }

  #releasedError(): LeaseholdError {
    return new LeaseholdError('RELEASED', `The registration of ${JSON.stringify(this.instance.name)} was released.`);
  }

  #end(reason: LeaseholdError): Promise<void> {
    if (this.#ending !== undefined) return this.#ending;
    const directory = this.#directory;
    const record = farewell(this.instance, this.#ttlMs);
    const send = () => directory.call((store, call) => store.put(record, call), undefined, false);
    const retry = () => directory.retries.add({ send, ttlMs: this.#ttlMs, certain: this.#registered });
    // It is final, so it need not wait for a write that is under way.
    void this.#heartbeat.stop();
    this.#ending = detached(() => send().then(ignore, retry));
    this.#callers.rejectAll(reason);
    directory.parts.delete(this);
    directory.track(this.#ending);
    if (this.#registered) {
      directory.counts.registrations--;
      directory.report('deregistered', { instance: this.instance });
    }
    return this.#ending;
  }
}
