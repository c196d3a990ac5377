import { Context, Failure } from '../../core/context.js';
import { type LeaseholdError, OpenError } from '../../core/errors.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import { useHandle } from '../../core/handles/use.js';
import { Component } from '../../core/strategies/component.js';
import { SharedSettings } from '../../core/strategies/shared-options.js';
import { DONE } from '../../core/support/async.js';
import { detached } from '../../core/support/detached.js';
import { checkArgument, invalid, is } from '../../core/support/options.js';
import type { AcquireOptions, Handle, Resource } from '../../core/types.js';
import { tinyLfu } from '../../release/eviction/index.js';
import { Ranking, UNRANKED } from '../../release/eviction/ranking.js';
import { type Departure, Entry, type Keeper } from './entry.js';
import { Load } from './load.js';
import { Monitor } from './monitor.js';
import { type CacheOptions, cacheRules } from './options.js';
import { Refresher } from './refresher.js';
import { Room } from './room.js';
import { Timekeeper } from './timekeeper.js';
import type { Cache, CacheEvents, CacheStats, Loader } from './types.js';
import { Vacancies } from './vacancies.js';
import { View } from './view.js';
import { visit } from './visit.js';

/**
 * Each entry is a shared value, which serves its own callers and closes after the last. This class decides
 * which entry a key leads to. An entry that has not left is either in `#entries`, or the successor of one
 * that is. Loaders, policies and listeners may call back in, so they are called last, or state is read again.
 */
class KeyedCache<K, T> extends Component implements Cache<K, T>, Keeper<K, T> {
  readonly settings: SharedSettings;
  readonly #entries = new Map<K, Entry<K, T> | undefined>();
  readonly #vacancies = new Vacancies(this.#entries);
  readonly #weigh: CacheOptions<K, T>['weigh'];
  readonly #timekeeper: Timekeeper<K, T>;
  readonly #room: Room<K, T>;
  readonly #refresher: Refresher<K, T>;
  readonly #monitor: Monitor<K, T>;
  #forced = false;

  constructor(context: Context, loader: Loader<K, T>, options: CacheOptions<K, T>) {
    super(context);
    const { max, weigh, eviction = tinyLfu() } = options;
    this.settings = new SharedSettings(context, options);
    this.#weigh = weigh;
    this.#timekeeper = new Timekeeper(context.clock, options);
    this.#room = new Room<K, T>(max, new Ranking(context, eviction, max), (entry) =>
      entry.open(new Load(context, loader, entry)),
    );
    this.#refresher = new Refresher(this.#room);
    if (options.refreshAfterMs !== undefined) this.#room.background = this.#refresher;
    this.#monitor = new Monitor(context, this.#room);
  }

  acquire(key: K, options?: AcquireOptions): Promise<BaseHandle<T>> {
    return Promise.resolve(this.#lend(key, options, 1));
  }

  use<R>(key: K, work: (value: T, handle: Handle<T>) => R | PromiseLike<R>, options?: AcquireOptions): Promise<R> {
    if (options !== undefined || this.closed) return useHandle(this.#lend(key, options, 1), work);
    const entry = this.#entries.get(key);
    if (entry === undefined) return useHandle(this.#join(this.#enqueue(key), options, 1), work);
    const room = this.#room;
    if (entry.place !== room.cached || entry.age !== undefined || !entry.pinnable) {
      return useHandle(this.#lend(key, options, 1), work);
    }
    this.#monitor.totals.hits++;
    entry.uses++;
    room.unmarkIdle(entry);
    const value = entry.pin();
    room.ranking.touch(entry);
    return visit(entry, value, work);
  }

  get(key: K, options?: AcquireOptions): Promise<T> {
    return this.use(key, itself, options);
  }

  at(key: K): Resource<T> {
    return new View(this.context.derive('cache key'), (options) => this.acquire(key, options));
  }

  invalidate(key: K): boolean {
    const entry = this.#entries.get(key);
    // A load that has not begun will be fresh.
    if (entry === undefined || entry.state === 'new') return false;
    const { successor } = entry;
    successor?.retireFor('invalidated');
    entry.retireFor('invalidated');
    (successor ?? entry).abortIfUnwanted();
    return true;
  }

  clear(): void {
    for (const key of [...this.#entries.keys()]) this.invalidate(key);
    this.#vacancies.sweep();
  }

  stats(): CacheStats {
    return this.#monitor.stats();
  }

  on<Name extends keyof CacheEvents<K, T>>(
    name: Name,
    listener: (event: CacheEvents<K, T>[Name]) => unknown,
  ): () => void {
    return this.#monitor.events.on(name, listener);
  }

  redirect(key: K, options: AcquireOptions): Promise<BaseHandle<T>> {
    return Promise.resolve(this.#lend(key, options, 0));
  }

  opened(entry: Entry<K, T>, value: T): void {
    this.#refresher.failing = false;
    this.#refresher.ended(entry);
    if (this.#weigh !== undefined && !this.#fits(entry, value, this.#weigh)) return;
    const room = this.#room;
    if (entry.retiredFor !== undefined) {
      room.move(entry, room.leaving);
    } else {
      const previous = this.#entries.get(entry.key) as Entry<K, T>;
      if (previous !== entry) {
        this.#entries.set(entry.key, entry);
        entry.uses = previous.uses;
      }
      room.move(entry, room.cached);
      this.#timekeeper.entered(entry);
      room.ranking.add(entry);
      if (previous !== entry) previous.retireFor('replaced');
      this.#monitor.opened(entry.key, value);
    }
    room.balance();
  }

  idle(entry: Entry<K, T>): void {
    const room = this.#room;
    room.markIdle(entry);
    if (entry.age !== undefined) this.#timekeeper.idle(entry.age);
    if (entry.id === UNRANKED) room.ranking.add(entry);
    room.balance();
  }

  left(entry: Entry<K, T>, reason: Departure, cause: unknown): void {
    const room = this.#room;
    const { key, successor } = entry;
    const current = this.#entries.get(key);
    const refresh = current?.successor === entry;
    this.#refresher.ended(entry);
    this.#refresher.forget(refresh ? current : entry);
    entry.successor = undefined;
    if (refresh) {
      current.successor = undefined;
      this.#timekeeper.postponeRefresh(current);
    } else if (current === entry) {
      if (successor !== undefined) this.#entries.set(key, successor);
      else if (reason === 'evicted' || reason === 'shutdown') this.#entries.delete(key);
      else this.#vacancies.vacate(key);
    }
    if (reason === 'open-failed') {
      this.#refresher.failing = true;
      this.#monitor.openFailed(key, cause, refresh);
    } else if (entry.place === room.cached) {
      room.move(entry, entry.idle ? room.closing : room.leaving);
      room.unmarkIdle(entry);
      this.#timekeeper.left(entry);
      room.ranking.remove(entry);
      this.#monitor.removed(entry, reason, cause);
    }
  }

  closing(entry: Entry<K, T>): void {
    const room = this.#room;
    room.move(entry, entry.place === room.queued || entry.place === room.requeued ? undefined : room.closing);
  }

  gone(entry: Entry<K, T>): void {
    const { source } = entry;
    const closed = source === undefined ? DONE : detached(() => source.close(this.#forced ? AT_ONCE : undefined));
    // The room stays taken until the loader's resource has closed too, or the server could see max + 1.
    if (closed === DONE) this.#vacate(entry);
    else void closed.then(() => this.#vacate(entry));
  }

  timedOut(entry: Entry<K, T>, timeoutMs: number): LeaseholdError {
    return this.#monitor.timedOut(entry, timeoutMs);
  }

  protected get drained(): boolean {
    return this.#room.size === 0;
  }

  protected stop(reason: LeaseholdError): void {
    const room = this.#room;
    room.stop();
    for (const entry of [...room.pending(), ...this.#entries.values(), ...room.departed()]) {
      entry?.fail('shutdown', reason);
    }
    this.#vacancies.sweep();
    this.#timekeeper.rest();
  }

  protected force(reason: LeaseholdError): void {
    this.#forced = true;
    let held = 0;
    for (const entry of this.#room.departed()) {
      if (entry.state === 'closed') void entry.source?.close(AT_ONCE);
      else held += entry.revoke(reason);
    }
    if (held > 0) this.reportForced(held);
  }

  /** `calls` is 0 for a caller who has been counted before. */
  #lend(key: K, options: AcquireOptions | undefined, calls: 0 | 1): BaseHandle<T> | Promise<BaseHandle<T>> {
    const refusal = this.rejectionFor(options);
    if (refusal !== undefined) return refusal;
    const room = this.#room;
    const entry = this.#entries.get(key);
    if (entry?.place !== room.cached) return this.#join(entry ?? this.#enqueue(key), options, calls);
    const { age } = entry;
    const now = age === undefined ? 0 : this.context.clock.now();
    age?.expire(now);
    entry.checkExpiry();
    if (entry.retiredFor !== undefined) return this.#lend(key, options, calls);

    this.#monitor.totals.hits += calls;
    entry.uses++;
    room.unmarkIdle(entry);
    if (age !== undefined) this.#timekeeper.used(age);
    const lent = entry.tryLend() ?? entry.wait(options);
    room.ranking.touch(entry);
    if (age !== undefined && now >= age.refreshAt) this.#refresher.request(age);
    return lent;
  }

  #enqueue(key: K, weight = 1, queue = this.#room.queued): Entry<K, T> {
    const entry = new Entry(this, key, weight);
    this.#entries.set(key, entry);
    this.#room.move(entry, queue);
    return entry;
  }

  #join(entry: Entry<K, T>, options: AcquireOptions | undefined, calls: number): Promise<BaseHandle<T>> {
    this.#monitor.totals.misses += calls;
    entry.uses++;
    const waiting = entry.wait(options);
    this.#room.balance();
    return waiting;
  }

  /** Weighs a value that has just opened. If this gives false, the value is on its way out. */
  #fits(entry: Entry<K, T>, value: T, weigh: (value: T, key: K) => number): boolean {
    // No one will see this value, so nothing is evicted for it.
    if (entry.retiredFor !== undefined && entry.waiting === 0) return false;
    const { context } = this;
    const room = this.#room;
    const weight = context.run('weigh', () => weigh(value, entry.key));
    if (weight instanceof Failure) {
      entry.fail('open-failed', new OpenError(context.label, weight.cause, false));
    } else if (typeof weight !== 'number' || !(weight >= 0 && weight <= room.max) || weight === Infinity) {
      const allowed = `a finite number from 0 to max, which is ${room.max}`;
      entry.fail('open-failed', invalid(context.label, 'the result of weigh', weight, allowed));
    } else if (room.fit(entry, weight)) {
      // `weigh` or a listener may have had it closed by force.
      return entry.place === room.opening;
    } else {
      // Left open while its callers wait, it would break the bound. It is loaded again when its weight fits.
      if (entry.retiredFor === undefined && entry.waiting > 0) this.#enqueue(entry.key, weight, room.requeued);
      this.#monitor.totals.turnedAway++;
      entry.turnAway();
    }
    return false;
  }

  #vacate(entry: Entry<K, T>): void {
    this.#room.move(entry, undefined);
    this.#room.balance();
    this.checkDrained();
  }
}

const AT_ONCE = { timeoutMs: 0 };

function itself<T>(value: T): T {
  return value;
}

/**
 * Keeps one shared value for each key, and never more than `max` open. A value is loaded once however many
 * ask for it, and is never closed under a holder: when all are held, callers for other keys wait.
 */
export function cache<K, T>(loader: Loader<K, T>, options: CacheOptions<K, T>): Cache<K, T> {
  const context = new Context('cache', options, cacheRules);
  checkArgument(context.label, 'the loader', loader, is.function);
  return new KeyedCache(context, loader, options);
}
