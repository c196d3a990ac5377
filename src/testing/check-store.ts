import { setTimeout as sleep } from 'node:timers/promises';
import { inspect } from 'node:util';
import { checkArgument, checkOptions, is } from '../core/support/options.js';
import { Alarm, systemClock } from '../core/time/clock.js';
import type { AcquireOptions } from '../core/types.js';
import type { Claim, Standing, Store } from '../release/store/store.js';
import { storeUserRules } from '../release/store/store-client.js';

/** Options of `checkStore`. */
export interface CheckStoreOptions {
  /** Lets time pass on the store's clock. By default it sleeps. */
  wait?: ((ms: number) => Promise<unknown>) | undefined;
  /** False for a store that announces nothing. Default true. */
  announces?: boolean | undefined;
  /** How long one call may take, in real time. Default 10 s. */
  timeoutMs?: number | undefined;
}

const LONG_MS = 60_000;
const SHORT_MS = 50;
const PATIENCE_MS = 10_000;
/** Printable ASCII that means something in SQL, Lua, a pattern or JavaScript. */
const AWKWARD = ["'", '"', '\\', '%', '_', '*', '?', '[a]', '$1', ';--', '__proto__', '~', 'A', 'a'];

/** One rule's own corner of the store. */
class Probe {
  readonly store: Store;
  readonly key = `check-${crypto.randomUUID()}`;
  readonly wait: (ms: number) => Promise<unknown>;
  readonly #timeoutMs: number;
  readonly #places = new Map<string, Claim>();

  constructor(store: Store, { wait = sleep, timeoutMs = PATIENCE_MS }: CheckStoreOptions) {
    this.store = store;
    this.wait = wait;
    this.#timeoutMs = timeoutMs;
  }

  /** Ends in time, even if the store ignores its options. */
  call<V>(method: string, request: (options: AcquireOptions) => V | Promise<V>): Promise<V> {
    const timeoutMs = this.#timeoutMs;
    const controller = new AbortController();
    return new Promise((resolve, reject) => {
      const alarm = new Alarm(systemClock, () => {
        const error = new Error(`${method} did not finish within ${timeoutMs} ms`);
        reject(error);
        controller.abort(error);
      });
      alarm.by(systemClock.now() + timeoutMs);
      alarm.keepAlive(true);
      void (async () => request({ signal: controller.signal, timeoutMs }))()
        .then(resolve, reject)
        .finally(() => alarm.cancel());
    });
  }

  claim(id: string, terms: Partial<Claim> = {}): Promise<Standing> {
    const usual = { key: this.key, permits: 1, mode: 'wait', ttlMs: LONG_MS, waitingTtlMs: LONG_MS } as const;
    const claim = { ...usual, id: this.key + id, ...terms };
    this.#places.set(`${claim.key} ${id}`, claim);
    return this.call('claim', (options) => this.store.claim(claim, options));
  }

  /** Claims, and fails unless the answer has this state. Gives the token, if it holds. */
  async expect(state: Standing['state'], id: string, terms?: Partial<Claim>): Promise<bigint> {
    const standing = await this.claim(id, terms);
    demand(
      standing?.state === state,
      `the claim of ${id} ${inspect(terms ?? {})} should be ${state}, and gave`,
      standing,
    );
    if (standing.state !== 'held') return 0n;
    demand(typeof standing.token === 'bigint', 'the token should be a bigint, and is', standing.token);
    return standing.token;
  }

  release(id: string): Promise<void> {
    return this.call('release', (options) => this.store.release({ key: this.key, id: this.key + id }, options));
  }

  put(name: string, data: string, ttlMs = LONG_MS, final = false): Promise<void> {
    return this.call('put', (options) => this.store.put({ key: this.key + name, data, ttlMs, final }, options));
  }

  async expectListed(prefix: string, wanted: string[]): Promise<void> {
    const records = await this.call('list', (options) => this.store.list(this.key + prefix, options));
    const listed = records.map(({ key, data }) => `${key.slice(this.key.length)}=${data}`).sort();
    demand(`${listed}` === `${wanted.toSorted()}`, `under "${prefix}" it should list ${inspect(wanted)}, not`, listed);
    for (const { ttlMs } of records) demand(ttlMs > 0 && ttlMs <= LONG_MS + 1, 'a listed ttlMs is', ttlMs);
  }

  async cleanUp(): Promise<void> {
    for (const claim of this.#places.values())
      await this.call('release', (options) => this.store.release(claim, options));
  }
}

function demand(holds: boolean, evidence: string, found: unknown): void {
  if (!holds) throw new Error(`${evidence} ${inspect(found)}`);
}

const RULES: Record<string, (probe: Probe) => Promise<void>> = {
  async 'the first in line hold, and the rest follow in order'(probe) {
    const two = { permits: 2 };
    for (const id of 'abcde') await probe.expect(id < 'c' ? 'held' : 'waiting', id, two);
    await probe.release('b');
    await probe.release('b');
    await probe.release('stranger');
    await probe.expect('waiting', 'd', two);
    await probe.expect('held', 'c', two);
    await probe.release('d');
    await probe.expect('waiting', 'e', two);
    await probe.release('a');
    await probe.expect('waiting', 'f', two);
    await probe.expect('held', 'e', two);
  },

  async 'claims that arrive together never exceed the permits'(probe) {
    const standings = await Promise.all([...'abcdefghijkl'].map((id) => probe.claim(id, { permits: 3 })));
    const tokens = standings.flatMap((standing) => (standing.state === 'held' ? [standing.token] : []));
    demand(tokens.length === 3 && new Set(tokens).size === 3, 'twelve claims for three permits got', tokens);
  },

  async 'a repeated claim keeps its place and its token'(probe) {
    const tokens = [await probe.expect('held', 'a'), await probe.expect('held', 'a', { mode: 'try' })];
    await probe.expect('waiting', 'b');
    tokens.push(await probe.expect('held', 'a'), await probe.expect('held', 'a', { mode: 'renew' }));
    demand(new Set(tokens).size === 1, 'one id got', tokens);
    await probe.release('a');
    await probe.expect('held', 'b');
  },

  async '"try" joins only to hold, and "renew" never joins'(probe) {
    await probe.expect('absent', 'a', { mode: 'renew' });
    await probe.expect('held', 'b', { mode: 'try' });
    await probe.expect('absent', 'c', { mode: 'try' });
    await probe.expect('waiting', 'd');
    await probe.release('b');
    await probe.expect('absent', 'b', { mode: 'renew' });
    await probe.expect('absent', 'e', { mode: 'try' });
    await probe.expect('held', 'd');
  },

  async 'a line refuses other permits until it is empty'(probe) {
    await probe.expect('held', 'a', { permits: 2 });
    for (const permits of [1, 3]) {
      const standing = await probe.claim('b', { permits });
      demand(standing.state === 'conflict' && standing.permits === 2, `a claim for ${permits} gave`, standing);
    }
    await probe.release('a');
    await probe.expect('held', 'b', { permits: 3 });
  },

  async 'places lapse, for good, and tokens grow past them'(probe) {
    const tokens = [await probe.expect('held', 'a', { ttlMs: SHORT_MS })];
    await probe.wait(2 * SHORT_MS);
    await probe.expect('absent', 'a', { mode: 'renew' });
    tokens.push(await probe.expect('held', 'b'));
    await probe.expect('waiting', 'dead', { waitingTtlMs: SHORT_MS });
    const standing = await probe.claim('c');
    demand(standing.state === 'waiting' && standing.retryMs <= LONG_MS + 1, 'a waiter was told', standing);
    await probe.expect('held', 'b', { mode: 'renew', ttlMs: SHORT_MS });
    await probe.wait(2 * SHORT_MS);
    tokens.push(await probe.expect('held', 'c'));
    await probe.release('b');
    await probe.expect('waiting', 'd');
    await probe.release('d');
    await probe.release('c');
    tokens.push(await probe.expect('held', 'e'));
    demand(
      tokens.every((token, n) => n === 0 || token > (tokens[n - 1] as bigint)),
      'successive holders got',
      tokens,
    );
  },

  async 'a token is drawn with the grant, not with the place'(probe) {
    const two = { permits: 2 };
    for (const id of 'abc') await probe.claim(id, two);
    await probe.release('a');
    await probe.release('b');
    const earlier = await probe.expect('held', 'd', two);
    const later = await probe.expect('held', 'c', two);
    await probe.release('d');
    const tokens = [earlier, later, await probe.expect('held', 'e', two)] as const;
    demand(earlier < later && later < tokens[2], 'successive grants got', tokens);
    const renewed = await probe.expect('held', 'c', { ...two, mode: 'renew' });
    demand(renewed === later, `the renewal of ${later} gave`, renewed);
  },

  async 'a claim extends its place'(probe) {
    await probe.claim('a', { ttlMs: 6 * SHORT_MS });
    await probe.expect('held', 'a');
    await probe.claim('b', { waitingTtlMs: 6 * SHORT_MS });
    await probe.expect('waiting', 'b', { ttlMs: SHORT_MS });
    await probe.expect('waiting', 'c');
    await probe.wait(7 * SHORT_MS);
    await probe.expect('held', 'a', { mode: 'renew' });
    await probe.release('a');
    await probe.expect('waiting', 'c');
  },

  async 'keys and data are only text'(probe) {
    for (const text of [...AWKWARD, 'x'.repeat(1536 - probe.key.length)]) {
      await probe.expect('held', `${text.length}.${AWKWARD.indexOf(text)}`, { key: probe.key + text });
      await probe.put(`${text} 1`, `{${text}}`);
    }
    for (const text of AWKWARD) {
      const wanted = AWKWARD.filter((other) => other.startsWith(text)).map((other) => `${other} 1={${other}}`);
      await probe.expectListed(text, wanted);
    }
  },

  async 'records are replaced, listed by prefix, and lapse'(probe) {
    await probe.put('a/1', 'old', 6 * SHORT_MS);
    await probe.put('a/1', 'new');
    await probe.put('a/2', 'brief', SHORT_MS);
    await probe.put('b', 'other');
    await probe.wait(7 * SHORT_MS);
    await probe.expectListed('a', ['a/1=new']);
    await probe.expectListed('', ['a/1=new', 'b=other']);
  },

  async 'a final record stays until it lapses'(probe) {
    await probe.put('a', 'first');
    await probe.put('a', 'last', LONG_MS, true);
    await probe.put('a', 'late', SHORT_MS);
    await probe.put('b', 'brief', SHORT_MS, true);
    await probe.wait(2 * SHORT_MS);
    await probe.put('b', 'anew');
    await probe.put('b', 'again');
    await probe.expectListed('', ['a=last', 'b=again']);
  },
};

async function announcements(probe: Probe): Promise<void> {
  const heard: (string | undefined)[] = [];
  const hear = async (wanted: string | undefined): Promise<void> => {
    for (let waited = 0; waited < PATIENCE_MS && !heard.includes(wanted); waited += 10) await probe.wait(10);
    demand(heard.includes(wanted), `it should announce ${inspect(wanted)}, and announced`, heard);
  };
  const unsubscribe = probe.store.subscribe((announced) => heard.push(announced));
  try {
    await hear(undefined);
    await probe.expect('held', 'a');
    await probe.expect('waiting', 'b');
    await probe.release('a');
    await hear(`${probe.key}b`);
    await probe.put(' 1', 'one');
    await hear(`${probe.key} 1`);
    heard.length = 0;
    await probe.put(' 1', 'one');
    await probe.put(' 2', 'two');
    await hear(`${probe.key} 2`);
    demand(!heard.includes(`${probe.key} 1`), 'a record that had not changed was among', heard);
    await probe.put(' 1', 'changed');
    await hear(`${probe.key} 1`);
  } finally {
    await probe.call('unsubscribe', () => unsubscribe());
  }
}

/**
 * Drives a store as `leases` and `registry` do, and rejects with a message that names the first rule it breaks.
 * It takes a second or two, uses keys of its own, and leaves some records that lapse within a minute.
 */
export async function checkStore(store: Store, options: CheckStoreOptions = {}): Promise<void> {
  checkArgument('checkStore', 'the store', store, storeUserRules.store);
  checkOptions('checkStore', options, { wait: is.function, announces: is.boolean, timeoutMs: is.positiveDuration });
  const rules =
    options.announces === false ? RULES : { ...RULES, 'hand-overs and changes are announced': announcements };
  for (const [rule, check] of Object.entries(rules)) {
    const probe = new Probe(store, options);
    try {
      await check(probe);
      await probe.cleanUp();
    } catch (cause) {
      const evidence = cause instanceof Error ? cause.message : inspect(cause);
      throw new Error(`The store breaks the rule that ${rule}: ${evidence}`, { cause });
    }
  }
}
