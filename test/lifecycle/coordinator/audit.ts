// What has to hold after every fault. The databases are read directly, and not through a coordinator.
import { deepStrictEqual, ok } from 'node:assert';
import { setTimeout as sleep } from 'node:timers/promises';
import type { UnfinishedTransaction } from 'leasehold';
import { NAMES } from './deployment.js';
import { until } from './servers.js';
import type { Scene } from './strike.js';

/** A transfer that was committed long before the fault is asked about only if the round has few. */
const RECENT = 10;

/** Asks `outcome()` of the latest transfers again and again, until the function that it gives is called. */
export function watchOutcomes({ teller, recovery }: Scene): () => Promise<void> {
  let watching = true;
  const asking = new Map<string, Promise<unknown>>();
  const loop = (async () => {
    while (watching) {
      await sleep(40);
      if (!teller.sprung) continue;
      for (const { id, answers } of [...teller.transfers.values()].slice(-5)) {
        if (id === undefined || asking.has(id)) continue;
        // It may well reject during a fault. Only an answer can be wrong.
        const asked = recovery.outcome(id).then(
          (answer) => answers.add(answer),
          () => {},
        );
        // An answer that is final is asked for again less often.
        const pause = answers.has('committed') || answers.has('aborted') ? 200 : 0;
        asking.set(id, asked);
        void asked.then(() => sleep(pause)).then(() => asking.delete(id));
      }
    }
    await Promise.all(asking.values());
  })();
  return () => {
    watching = false;
    return loop;
  };
}

/** Repeats a call for as long as it times out, as it may while pools reconnect on a busy machine. */
async function patiently<T>(what: string, call: () => Promise<T>): Promise<T> {
  let result: T | undefined;
  await until(what, async () => {
    result = await call().catch((error) => (error.code === 'TIMEOUT' ? undefined : Promise.reject(error)));
    return result !== undefined;
  });
  return result as T;
}

/** Recovers until nothing is pending, prepared or locked. Gives the heuristic outcomes, which recovery never clears. */
export async function settle({ round, deployment, recovery }: Scene): Promise<UnfinishedTransaction[]> {
  let heuristics: UnfinishedTransaction[] = [];
  let left: unknown[] = [];
  await until(
    () => `nothing is prepared. Left: ${JSON.stringify(left)}`,
    async () => {
      const { unfinished, unreachable } = await patiently('recovery ends', () => recovery.recover());
      heuristics = unfinished.filter((one) => one.heuristic);
      left = [...unfinished.filter((one) => !one.heuristic), ...unreachable];
      if (left.length > 0) return false;
      // Locks come first: a statement of a dead teller that is still on its way could yet prepare or commit.
      for (const name of round.parties) if (await deployment.locked(name)) left.push(`a lock in ${name}`);
      left.push(...(await deployment.prepared()));
      return left.length === 0;
    },
  );
  return heuristics;
}

/** `booked` has the number of rows that earlier audits found in each ledger, and is brought up to date. */
export async function audit(scene: Scene, booked: Record<string, number>): Promise<void> {
  const { round, number, deployment, teller, recovery } = scene;
  const { sql } = deployment;
  const ledger = async (name) =>
    (await sql(name, `select name from ledger where round = ${number}`)).map((row) => row.name).sort();
  const [keys, ...others] = await Promise.all(round.parties.map(ledger));
  const earlier = { ...booked };
  for (const [index, name] of round.parties.entries()) booked[name] += [keys, ...others][index].length;
  for (const other of others) deepStrictEqual(other, keys, `A transfer is on one side only: ${other} against ${keys}.`);

  let total = 0;
  for (const name of NAMES) {
    const [{ balance, entries }] = await sql(
      name,
      `select sum(balance) as balance, (select count(*) from ledger where round < ${number}) as entries from accounts`,
    );
    total += Number(balance);
    deepStrictEqual(
      Number(entries),
      earlier[name],
      `Earlier rounds left ${earlier[name]} rows in ${name}, not ${entries}.`,
    );
  }
  deepStrictEqual(total, 0, `The balances are off by ${total}.`);

  for (const [key, { id, result, answers, inheritedRole, retried, afterCommits = 0 }] of teller.transfers) {
    const [truth, lie] = keys.includes(key) ? ['committed', 'aborted'] : ['aborted', 'committed'];
    const was = `Transfer ${key} (${id}) was ${truth}`;
    ok([truth, 'TX_IN_DOUBT', undefined].includes(result), `${was}, but run said ${result}.`);
    // Each attempt has its own key, so work that took effect twice shows as an aborted attempt in the ledger.
    ok(!retried || result === 'aborted', `${was}, and was retried after ${result}.`);
    const due = result === 'committed' ? [1] : result === undefined && truth === 'committed' ? [0, 1] : [0];
    ok(due.includes(afterCommits), `${was}, run said ${result}, and afterCommit ran ${afterCommits} times.`);
    // An answer that changed was wrong at one time or the other.
    ok(!answers.has(lie), `${was}, but during the fault outcome said ${[...answers].join(', then ')}.`);
    ok(!inheritedRole, `Transfer ${key} began with the role of another.`);
    if (id === undefined || (result === 'committed' && teller.transfers.size > RECENT && answers.size === 0)) continue;
    const told = await patiently('outcome answers', () => recovery.outcome(id));
    // A commit in two phases is in the log until it is forgotten. An abort, or a commit in one phase, may never be.
    const logged = round.parties.length > 1 && !round.forgetful && !round.without;
    const vague = truth === 'aborted' ? ['unknown', 'undecided'] : logged ? [] : ['unknown'];
    ok([truth, ...vague].includes(told), `${was}, but outcome said ${told}.`);
  }

  if (!round.asTenant) return;
  const roles = (await Promise.all(round.parties.map(deployment.pooledRoles))).flat();
  ok(!roles.includes('tenant'), `The pooler's connections were left with the roles ${roles}.`);
}
