import { LeaseholdError, OpenError } from '../../core/errors.js';
import { BaseHandle } from '../../core/handles/base-handle.js';
import { adopt } from '../../core/recipes/adopt.js';
import type { InnerResource } from '../../core/strategies/strategy.js';
import type { Wrapper } from '../../core/strategies/wrapper.js';
import { DONE } from '../../core/support/async.js';
import { Link } from '../../core/support/list.js';
import { Backoff } from '../../core/time/backoff.js';
import type { Source } from '../../core/types.js';
import type { AcquireContext } from '../../core/waiting/acquire-context.js';
import type { Instance } from './types.js';

export type Make<T> = (endpoint: string, instance: Instance) => Source<T>;

const LONGEST_AVOIDANCE_MS = 30_000;

class MemberHandle<T> extends BaseHandle<T> {
  private readonly link: Link<BaseHandle<T>> = new Link(this);
  private readonly member: Member<T>;

  constructor(member: Member<T>, inner: BaseHandle<T>) {
    super(inner);
    this.member = member;
    member.handles.add(this);
    member.owner.handles.push(this.link);
    this.listenTo(inner);
  }

  protected returnValue(reusable: boolean, cause: unknown): Promise<void> {
    const inner = this.inner as BaseHandle<T>;
    const ending = reusable ? inner.release() : inner.discard(cause);
    this.member.handles.delete(this);
    this.member.closeIfDone();
    return this.member.owner.handleEnded(this.link, ending);
  }
}

/** One instance, with the resource that was made for it and the values that are out. */
export class Member<T> {
  instance: Instance;
  readonly owner: Wrapper<T>;
  readonly handles = new Set<BaseHandle<T>>();
  /** When it was last chosen. It starts at random, so that a fleet of clients does not begin with one instance. */
  turn = -Math.random();
  avoidUntil = -Infinity;
  gone = false;
  readonly #make: Make<T>;
  readonly #requests = new Set<AcquireContext>();
  readonly #backoff: Backoff;
  /** A caller gave up on it, and none has been served since. */
  #suspect = false;
  #source: InnerResource<T> | undefined;

  constructor(owner: Wrapper<T>, instance: Instance, make: Make<T>) {
    this.owner = owner;
    this.instance = instance;
    this.#make = make;
    this.#backoff = new Backoff(owner.context.clock);
  }

  get load(): number {
    return this.handles.size + this.#requests.size;
  }

  /** Whether its last open failed. */
  get failing(): boolean {
    return this.#backoff.failures > 0;
  }

  /** Whether a caller is finding out if it works again. */
  get probed(): boolean {
    return (this.failing || this.#suspect) && this.#requests.size > 0;
  }

  async open(request: AcquireContext): Promise<BaseHandle<T>> {
    const { clock } = this.owner.context;
    const startedAt = clock.now();
    this.#requests.add(request);
    try {
      this.#source ??= this.#build();
      const handle = new MemberHandle(this, await this.#source.acquire(request));
      if (request.aborted) {
        request.cleanup = handle.release();
        throw request.reason;
      }
      this.#backoff.reset();
      this.#suspect = false;
      this.avoidUntil = -Infinity;
      return handle;
    } catch (error) {
      const now = clock.now();
      const spentMs = now - startedAt;
      this.#suspect ||= request.aborted;
      // One that hangs costs each caller who tries it, so it is left alone for longer than one that refuses, and
      // longest if the caller ran out of patience. Not for ever: an abort may have had nothing to do with it.
      const pauseMs = request.aborted
        ? Math.min(1000 + 50 * spentMs, LONGEST_AVOIDANCE_MS)
        : this.#backoff.nextDelay(LONGEST_AVOIDANCE_MS) + 4 * spentMs;
      this.avoidUntil = Math.max(this.avoidUntil, now + pauseMs);
      throw error;
    } finally {
      this.#requests.delete(request);
      this.closeIfDone();
    }
  }

  /** Those who hold its values keep them, but a pool above lends none of them again. */
  leave(): void {
    this.gone = true;
    const reason = new LeaseholdError('BROKEN', `The instance at ${this.instance.endpoint} has gone.`);
    for (const request of [...this.#requests]) request.abort(reason);
    for (const handle of [...this.handles]) handle.retire();
    this.closeIfDone();
  }

  closeIfDone(): void {
    const source = this.#source;
    if (source === undefined || this.load > 0 || !(this.gone || this.owner.closed)) return;
    this.#source = undefined;
    this.owner.track(DONE.then(() => source.close()));
  }

  #build(): InnerResource<T> {
    const { context } = this.owner;
    let source: Source<T>;
    try {
      source = this.#make(this.instance.endpoint, this.instance);
    } catch (error) {
      throw new OpenError(context.label, error, true);
    }
    return adopt(source, context);
  }
}
