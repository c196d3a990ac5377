import { isPermanent, LeaseholdError, rootCause } from '../../core/errors.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import { type ForwardedAcquire, Wrapper } from '../../core/strategies/wrapper.js';
import { describe } from '../../core/support/redact.js';
import type { AcquireOptions, CloseOptions } from '../../core/types.js';
import { listen, unlisten } from '../../core/waiting/abort.js';
import { AcquireContext } from '../../core/waiting/acquire-context.js';
import { WaitQueue } from '../../core/waiting/wait-queue.js';
import { type Make, Member } from './backend.js';
import type { Directory, Part } from './registry-state.js';
import { View, type Viewer } from './service-watch.js';
import type { Attributes, Instance, Service, ServiceOptions } from './types.js';

/** Opens each value on the least busy instance, and tries every other before it gives up. */
export class Balancer<T> extends Wrapper<T> implements Service<T>, Part, Viewer {
  readonly #directory: Directory;
  readonly #name: string;
  readonly #make: Make<T>;
  readonly #wanted: Attributes;
  readonly #openTimeoutMs: number;
  readonly #members = new Map<string, Member<T>>();
  /** Callers who wait for there to be an instance. */
  readonly #waiters: WaitQueue<void, number>;
  #view: View | undefined;
  #turns = 0;

  constructor(directory: Directory, name: string, make: Make<T>, options: ServiceOptions) {
    super(directory.context);
    this.#directory = directory;
    this.#name = name;
    this.#make = make;
    this.#wanted = { ...options.attributes };
    this.#openTimeoutMs = options.openTimeoutMs ?? 3000;
    this.#waiters = new WaitQueue(this.context, directory.acquireTimeoutMs, {
      timedOut: ({ data: timeoutMs }) => {
        const such = Object.keys(this.#wanted).length > 0 ? ' with the attributes asked for' : '';
        return directory.timeout(`found no instance of ${JSON.stringify(name)}${such} within ${timeoutMs} ms.`);
      },
    });
    directory.parts.add(this);
  }

  acquire(options?: AcquireOptions): Promise<BaseHandle<T>> {
    return this.rejectionFor(options) ?? this.#open(this.beginForward(options));
  }

  override ready(options?: AcquireOptions): Promise<void> {
    return this.rejectionFor(options) ?? this.#watch().ready(options);
  }

  override async close(options?: CloseOptions): Promise<void> {
    await super.close(options);
    this.#directory.parts.delete(this);
  }

  override closedError(): LeaseholdError {
    const message = `${this.context.label}: this resource for ${JSON.stringify(this.#name)} is closed.`;
    return new LeaseholdError('CLOSED', message);
  }

  listed(usable: readonly Instance[]): void {
    for (const instance of usable) {
      const member = this.#members.get(instance.id);
      if (member === undefined) this.#members.set(instance.id, new Member(this, instance, this.#make));
      else member.instance = instance;
    }
    const ids = new Set(usable.map(({ id }) => id));
    const gone = [...this.#members.values()].filter(({ instance }) => !ids.has(instance.id));
    // All go before any is left, or a pool that replaces a retired value could choose one that is about to go.
    for (const { instance } of gone) this.#members.delete(instance.id);
    for (const member of gone) member.leave();
    if (usable.length > 0) this.#waiters.resolveAll();
  }

  refused(error: unknown): void {
    this.#waiters.rejectAll(error);
  }

  protected override stop(reason: LeaseholdError): void {
    this.track(this.#view?.close());
    super.stop(reason);
    for (const member of this.#members.values()) member.closeIfDone();
  }

  #watch(): View {
    this.#view ??= new View(this.#directory, this.#name, this.#wanted, this);
    return this.#view;
  }

  async #open(request: ForwardedAcquire): Promise<BaseHandle<T>> {
    const { clock } = this.context;
    const timeoutMs = request.timeoutMs ?? this.#directory.acquireTimeoutMs;
    const endAt = clock.now() + timeoutMs;
    const tried = new Set<Member<T>>();
    const failures: unknown[] = [];
    this.#watch();
    try {
      while (!request.aborted) {
        const now = clock.now();
        const member = this.#choose(tried, now);
        if (failures.length > 0 && (member === undefined || now >= endAt)) {
          // One instance's wrong password must not make a pool above stop trying the rest.
          throw failures.findLast((failure) => !isPermanent(failure)) ?? failures.at(-1);
        }
        request.timeoutMs = Math.max(endAt - now, 0);
        if (member === undefined) {
          await this.#waiters.add(request, now, timeoutMs);
          continue;
        }
        tried.add(member);
        const last = [...this.#members.values()].every((other) => tried.has(other));
        const shareMs = last ? request.timeoutMs : Math.min(Math.ceil(request.timeoutMs / 2), this.#openTimeoutMs);
        try {
          return await this.#try(member, request, shareMs);
        } catch (error) {
          if (!member.gone) failures.push(error);
        }
      }
      throw request.reason;
    } finally {
      this.endForward(request);
    }
  }

  async #try(member: Member<T>, request: ForwardedAcquire, timeoutMs: number): Promise<BaseHandle<T>> {
    const opening = new AcquireContext(request.requester, timeoutMs, request.background);
    const level = member.failing ? 'debug' : 'warn';
    member.turn = ++this.#turns;
    listen(request, opening);
    try {
      return await member.open(opening);
    } catch (error) {
      if (opening.cleanup !== undefined) request.cleanup = Promise.all([request.cleanup, opening.cleanup]);
      if (opening.aborted) throw error;
      const { instance } = member;
      const err = rootCause(error);
      const message = `got no value from ${JSON.stringify(this.#name)} at ${instance.endpoint}: ${describe(err)}`;
      this.context.log(level, 'instance-failed', message, { instance: instance.id, err });
      this.#directory.report('openFailed', { instance, error });
      throw error;
    } finally {
      unlisten(request, opening);
    }
  }

  /** Those that failed lately come last. Once its pause is over, one caller at a time finds out if it is well again. */
  #choose(tried: ReadonlySet<Member<T>>, now: number): Member<T> | undefined {
    const avoided = (member: Member<T>): number => Number(now < member.avoidUntil || member.probed);
    let best: Member<T> | undefined;
    for (const member of this.#members.values()) {
      if (tried.has(member)) continue;
      if (
        best === undefined ||
        (avoided(member) - avoided(best) || member.load - best.load || member.turn - best.turn) < 0
      ) {
        best = member;
      }
    }
    return best;
  }
}
