/** A value's place in a `List`. */
export class Link<T> {
  readonly value: T;
  prev: Link<T> | undefined = undefined;
  next: Link<T> | undefined = undefined;

  constructor(value: T) {
    this.value = value;
  }
}

/** A doubly linked list. Its members keep their links, so they leave in O(1) and move without allocating. */
export class List<T> {
  size = 0;
  #head: Link<T> | undefined = undefined;
  #tail: Link<T> | undefined = undefined;

  get first(): T | undefined {
    return this.#head?.value;
  }

  get last(): T | undefined {
    return this.#tail?.value;
  }

  /** Appends a link that is in no list. */
  push(link: Link<T>): void {
    const tail = this.#tail;
    link.prev = tail;
    if (tail === undefined) this.#head = link;
    else tail.next = link;
    this.#tail = link;
    this.size++;
  }

  /** Prepends a link that is in no list. */
  unshift(link: Link<T>): void {
    const head = this.#head;
    link.next = head;
    if (head === undefined) this.#tail = link;
    else head.prev = link;
    this.#head = link;
    this.size++;
  }

  /** Removes a link that is in this list. */
  remove(link: Link<T>): void {
    const { prev, next } = link;
    if (prev === undefined) this.#head = next;
    else prev.next = next;
    if (next === undefined) this.#tail = prev;
    else next.prev = prev;
    link.prev = link.next = undefined;
    this.size--;
  }

  find(test: (value: T) => boolean): T | undefined {
    for (let link = this.#head; link !== undefined; link = link.next) if (test(link.value)) return link.value;
    return undefined;
  }

  /** A copy, which stays safe to walk while callbacks change the list. */
  toArray(): T[] {
    const values: T[] = [];
    for (let link = this.#head; link !== undefined; link = link.next) values.push(link.value);
    return values;
  }
}
