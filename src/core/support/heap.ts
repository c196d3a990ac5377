export interface Timed {
  /** Fixed while it is in a heap. */
  readonly at: number;
  /** Its index, while it is in a heap. */
  heapIndex: number;
}

const CHILDREN = 8;

/**
 * Members by time, earliest first; any can leave in O(log n). In a large heap the cost is in reaching memory, so it
 * is wide and shallow, and the times that are compared lie side by side.
 */
export class Heap<Member extends Timed> {
  readonly #members: Member[] = [];
  readonly #times: number[] = [];

  get first(): Member | undefined {
    return this.#members[0];
  }

  add(member: Member): void {
    this.#sift(member, member.at, this.#members.length);
  }

  remove(member: Member): void {
    const filler = this.#members.pop() as Member;
    const at = this.#times.pop() as number;
    if (filler !== member) this.#sift(filler, at, member.heapIndex);
  }

  /** Moves the hole at `start` up or down to where `member` belongs, and puts it there. */
  #sift(member: Member, at: number, start: number): void {
    const times = this.#times;
    let hole = start;
    while (hole > 0) {
      const parent = Math.floor((hole - 1) / CHILDREN);
      if ((times[parent] as number) <= at) break;
      hole = this.#fill(hole, parent);
    }
    for (let child = CHILDREN * hole + 1; child < times.length; child = CHILDREN * hole + 1) {
      const end = Math.min(child + CHILDREN, times.length);
      for (let other = child + 1; other < end; other++) {
        if ((times[other] as number) < (times[child] as number)) child = other;
      }
      if ((times[child] as number) >= at) break;
      hole = this.#fill(hole, child);
    }
    this.#put(member, at, hole);
  }

  /** Gives the new hole. */
  #fill(hole: number, from: number): number {
    this.#put(this.#members[from] as Member, this.#times[from] as number, hole);
    return from;
  }

  #put(member: Member, at: number, place: number): void {
    this.#members[place] = member;
    this.#times[place] = at;
    member.heapIndex = place;
  }
}
