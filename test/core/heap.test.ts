import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Heap } from '../../src/core/support/heap.js';

test('a heap several levels deep gives its members in order, whichever have left', () => {
  const member = fc.record({ at: fc.nat(500), leaves: fc.boolean() });
  const property = fc.property(fc.array(member, { maxLength: 1500, size: 'max' }), (given) => {
    const heap = new Heap();
    const members = given.map((one) => ({ ...one, heapIndex: -1 }));
    for (const one of members) heap.add(one);
    for (const one of members) if (one.leaves) heap.remove(one);
    const times = [];
    for (let first = heap.first; first !== undefined; first = heap.first) {
      times.push(first.at);
      heap.remove(first);
    }
    expect(times).toEqual(members.flatMap(({ at, leaves }) => (leaves ? [] : at)).sort((a, b) => a - b));
  });
  fc.assert(property, { seed: 5, numRuns: 50 });
});
