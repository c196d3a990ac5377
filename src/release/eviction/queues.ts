/** Any factor above 1 keeps growth O(1) amortised. A small one wastes little once the cache is full. */
const GROWTH = 1.125;

/** Returns `array` if it is long enough for `index`, or else a longer copy. */
export function ensureIndex<A extends Int32Array | Float64Array>(array: A, index: number): A {
  if (index < array.length) return array;
  const longer = new (array.constructor as new (length: number) => A)(Math.ceil(GROWTH * index) + 16);
  longer.set(array);
  return longer;
}

/**
 * A fixed number of queues of ids, in which an id is in at most one queue. Every operation is O(1).
 *
 * The queues are rings linked through one typed array, which costs eight bytes an id and gives the garbage
 * collector nothing to trace. A node is two cells, next and previous. The first nodes head the rings.
 */
export class Queues {
  readonly #count: number;
  #links: Int32Array;

  constructor(count: number) {
    this.#count = count;
    this.#links = new Int32Array(2 * count).map((_, cell) => cell & ~1);
  }

  /** The id that has been longest in `queue`. */
  first(queue: number): number | undefined {
    const id = ((this.#links[2 * queue] as number) >> 1) - this.#count;
    return id < 0 ? undefined : id;
  }

  /** Appends an id that is in no queue. */
  push(queue: number, id: number): void {
    const node = 2 * (id + this.#count);
    if (node + 1 >= this.#links.length) this.#links = ensureIndex(this.#links, node + 1);
    const links = this.#links;
    const head = 2 * queue;
    const last = links[head + 1] as number;
    links[node] = head;
    links[node + 1] = last;
    links[last] = node;
    links[head + 1] = node;
  }

  remove(id: number): void {
    const links = this.#links;
    const node = 2 * (id + this.#count);
    const next = links[node] as number;
    const previous = links[node + 1] as number;
    links[previous] = next;
    links[next + 1] = previous;
  }

  /** Moves an id from its queue to the end of `queue`. */
  move(queue: number, id: number): void {
    this.remove(id);
    this.push(queue, id);
  }
}
