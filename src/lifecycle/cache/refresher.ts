import { Link, List } from '../../core/support/list.js';
import { Entry } from './entry.js';
import type { Background, Room } from './room.js';
import type { Age } from './timekeeper.js';

/** In a full cache, one refresh may run for each so many values, or part of it. */
const VALUES_PER_REFRESH = 100;

/**
 * Finds room for refreshes, which need it for the old value and the new at once. Free room is theirs while no
 * caller wants it. Only a few may evict: each gives its room back when it ends, and the others queue for that.
 */
export class Refresher<K, T> implements Background<K> {
  /** Whether the last load to end, of any key, failed. More are then likely to, and what is evicted stays lost. */
  failing = false;
  readonly #room: Room<K, T>;
  /** Both list the old values. One that has a `successor` is running. */
  readonly #due = new List<Entry<K, T>>();
  readonly #running = new List<Entry<K, T>>();
  /** The new values that are loading. One goes on, and counts, when its old value has left. */
  readonly #loads = new Set<Entry<K, T>>();
  /** The keys that were last evicted for refreshes. */
  readonly #displaced = new Set<K>();

  constructor(room: Room<K, T>) {
    this.#room = room;
  }

  get waiting(): boolean {
    return this.#due.size > 0;
  }

  request(age: Age<K, T>): void {
    if (age.refresh !== undefined || age.entry.retiredFor !== undefined) return;
    age.refresh = new Link(age.entry);
    this.#due.push(age.refresh);
    this.#room.balance();
  }

  /** For a value that leaves or whose refresh has failed, while it still has its `age` and `successor`. */
  forget({ age, successor }: Entry<K, T>): void {
    if (age?.refresh === undefined) return;
    (successor === undefined ? this.#due : this.#running).remove(age.refresh);
    age.refresh = undefined;
  }

  /** For any entry that has opened or left. */
  ended(entry: Entry<K, T>): void {
    if (this.#loads.size > 0) this.#loads.delete(entry);
  }

  step(): boolean {
    const room = this.#room;
    const old = this.#due.first;
    if (old === undefined || (this.failing && this.#loads.size > 0)) return false;
    if (room.weight + old.weight <= room.max) return this.#begin(old);

    const most = Math.ceil(room.cached.count / VALUES_PER_REFRESH);
    const staying = room.openWeight + (this.failing ? 0 : room.opening.weight);
    if (this.#loads.size >= most || staying + old.weight <= room.max) return false;
    // The two values can never be open together, so the old one has to go first.
    if (2 * old.weight > room.max) return old.idle && room.couldFit(old.weight) && this.#begin(old) && evict(old);
    if (!room.couldFit(old.idle ? 2 * old.weight : old.weight)) return false;
    const victim = room.evict(old);
    if (victim === undefined) return false;
    if (this.#displaced.size >= most) this.#displaced.clear();
    this.#displaced.add(victim.key);
    return true;
  }

  /**
   * If a displaced key evicted a third in turn, and that one a fourth, one refresh could empty a cache that just
   * holds its keys. A value that is being refreshed ends the chain: its callers join a load that has its room.
   */
  giveWay(key: K): boolean {
    const old = this.#running.first;
    return old?.idle === true && (this.#displaced.delete(key) || this.failing) && evict(old);
  }

  #begin(old: Entry<K, T>): true {
    const link = old.age?.refresh as Link<Entry<K, T>>;
    this.#due.remove(link);
    this.#running.push(link);
    old.successor = new Entry(old.keeper, old.key, old.weight);
    this.#loads.add(old.successor);
    this.#room.move(old.successor, this.#room.requeued);
    return true;
  }
}

function evict<K, T>(entry: Entry<K, T>): true {
  entry.retireFor('evicted');
  return true;
}
