import { LeaseholdError } from '../../core/errors.js';
import { ignore } from '../../core/support/async.js';
import { detached } from '../../core/support/detached.js';
import type { AcquireOptions } from '../../core/types.js';
import { WaitQueue } from '../../core/waiting/wait-queue.js';
import { Heartbeat, type HeartbeatTask, LONGEST_PAUSE_MS } from '../../release/store/heartbeat.js';
import { isRefusal, SHORTEST_CALL_TIMEOUT_MS } from '../../release/store/store-client.js';
import { checkAttributes, liveRecord, makeInstance, tombstone } from './records.js';
import type { RegistryChild, RegistryState } from './registry-state.js';
import type { Attributes, Instance, Registration } from './types.js';

/** Each beat writes the whole record, so renewing, updating and registering again are one and the same. */
export class ServiceRegistration implements Registration, RegistryChild, HeartbeatTask {
  instance: Instance;
  readonly #state: RegistryState;
  readonly #ttlMs: number;
  readonly #heartbeat: Heartbeat;
  /** Callers who wait for a write. Each one's `data` is the revision that it waits for. */
  readonly #callers: WaitQueue<void, number>;
  #revision = 0;
  #revivals = 0;
  #expiresAt = Infinity;
  #registered = false;
  #ending: Promise<void> | undefined;

  constructor(state: RegistryState, instance: Instance, ttlMs: number) {
    this.instance = instance;
    this.#state = state;
    this.#ttlMs = ttlMs;
    this.#heartbeat = new Heartbeat(state.context, this);
    this.#callers = new WaitQueue(state.context, state.store.acquireTimeoutMs, {
      timedOut: ({ timeoutMs }) =>
        state.store.timeoutError(`could not register ${JSON.stringify(instance.name)} within ${timeoutMs} ms.`),
      gaveUp: () => this.#registered || this.#end(this.#releasedError()),
    });
    state.children.add(this);
  }

  async update(attributes: Attributes, options?: AcquireOptions): Promise<void> {
    const { label } = this.#state.context;
    checkAttributes(label, attributes);
    const rejection = this.#state.registry.rejectionFor(options);
    if (rejection !== undefined) return rejection;
    if (this.#heartbeat.stopped) throw this.#releasedError();
    const { id, name, endpoint } = this.instance;
    this.instance = makeInstance(id, name, endpoint, attributes);
    return this.write(options);
  }

  write(options: AcquireOptions | undefined): Promise<void> {
    const written = this.#callers.add(options, undefined, ++this.#revision);
    this.#heartbeat.wake();
    return written;
  }

  release(): Promise<void> {
    const ending = this.#end(this.#releasedError());
    this.#state.context.keepAlive(ending);
    return ending;
  }

  /** The registry waits for the tombstone as for any call to its store, which a close deadline bounds. */
  async close(): Promise<void> {
    void this.#end(this.#state.registry.closedError());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.release();
  }

  async beat(): Promise<number> {
    const state = this.#state;
    const { clock, hookTimeoutMs } = state.context;
    const [sentAt, revision] = [clock.now(), this.#revision];
    if (sentAt >= this.#expiresAt) this.#revivals++;
    const record = liveRecord(this.instance, this.#ttlMs, this.#revivals);
    // A renewal that hangs must leave time for another before the instance expires.
    const longestMs = this.#registered ? Math.max(this.#ttlMs / 3, SHORTEST_CALL_TIMEOUT_MS) : Infinity;
    const timeoutMs = Math.min(longestMs, hookTimeoutMs);
    await state.store.call((store, request) => store.put(record, request), { timeoutMs });
    this.#expiresAt = sentAt + this.#ttlMs;
    while (Number(this.#callers.first?.data) <= revision) this.#callers.shift()?.resolve();
    if (!this.#registered && !this.#heartbeat.stopped) {
      this.#registered = true;
      state.stats.registrations++;
      state.report('registered', { instance: this.instance });
    }
    return sentAt + this.#ttlMs / 3 - clock.now();
  }

  beatFailed(error: unknown): number {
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
    const state = this.#state;
    const record = tombstone(this.instance, this.#ttlMs);
    const send = () => state.store.call((store, request) => store.put(record, request), { mustFinish: true });
    const retry = () => state.retries.retry({ send, ttlMs: this.#ttlMs, knownToExist: this.#registered });
    // A tombstone is final, so it need not wait for a write that is under way.
    void this.#heartbeat.stop();
    this.#ending = detached(() => send().then(ignore, retry));
    this.#callers.rejectAll(reason);
    state.children.delete(this);
    if (this.#registered) {
      state.stats.registrations--;
      state.report('deregistered', { instance: this.instance });
    }
    return this.#ending;
  }
}
