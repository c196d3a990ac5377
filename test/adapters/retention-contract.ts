// What the built-in logs promise beyond `checkTransactionLog`.
import { expect } from 'vitest';

const call = { signal: new AbortController().signal, timeoutMs: 60_000 };
const commit = (id, deadline) => ({ id, deadline, decision: 'commit', detail: '[]' });

/** `log` must be new. */
export async function checkRetention(log) {
  await log.open(call);
  const notes = ['["a"]', `["it's \\u00e9?"]`, '', '["a"]'];
  const ids = ['p', 'q', 'r', 's', 'unnoted'];
  await log.decide([...ids.map((id, n) => commit(id, n + 1)), commit('unfinished', 1)], call);
  await log.finish(ids.slice(0, 4), call, notes);
  await log.finish(['unnoted'], call);

  const asked = [];
  const keeps = (...record) => asked.push(record) && record[0] === 'q';
  await log.forget(10, call, { after: 0, keeps });
  expect(asked).toEqual(ids.map((id, n) => [id, n + 1, notes[n] ?? '']));
  expect(await log.read(ids, call)).toEqual([undefined, 'commit', undefined, undefined, undefined]);

  await log.forget(10, call, { after: 2, keeps: () => expect.unreachable('It was asked again.') });
  await log.forget(10, call);
  expect(await log.read(['q', 'unfinished'], call)).toEqual([undefined, 'commit']);

  // More are kept than an SQL log reads at once.
  const many = Array.from({ length: 2100 }, (_, n) => commit(`n${n}`, 100 + n));
  await log.decide(many.slice(0, 1050), call);
  await log.decide(many.slice(1050), call);
  await log.finish(
    many.map(({ id }) => id),
    call,
  );
  await log.forget(5000, call, { after: 0, keeps: (id) => id !== 'n2099' });
  expect(await log.read(['n2098', 'n2099'], call)).toEqual(['commit', undefined]);
}
