import type { Context } from '../../core/context.js';
import type { EvictionPolicy } from '../../release/eviction/index.js';
import { Ranking, UNRANKED } from '../../release/eviction/ranking.js';
import type { Entry } from './entry.js';

/**
 * Which `count` of these idle entries go when the pool shrinks or trims. A pool seldom has to choose, so
 * the policy is not told of each loan. A new evictor hears the candidates' history instead: they are added
 * in order of opening, then touched in order of last use.
 * The candidates are all idle values for `resize`, and those past `idleTimeoutMs` for a trim.
 */
export function chooseEvictions<T>(
  candidates: readonly Entry<T>[],
  count: number,
  policy: EvictionPolicy<T>,
  context: Context,
): Entry<T>[] {
  const ranked = candidates.map((entry) => ({ entry, key: entry.value, weight: 1, uses: entry.uses, id: UNRANKED }));
  const ranking = new Ranking<T, (typeof ranked)[number]>(context, policy, ranked.length);
  for (const each of ranked.toSorted((a, b) => a.entry.openedAt - b.entry.openedAt)) ranking.add(each);
  for (const each of ranked.toSorted((a, b) => a.entry.usedAt - b.entry.usedAt)) ranking.touch(each);
  return ranked.slice(0, count).flatMap(() => ranking.shift()?.entry ?? []);
}
