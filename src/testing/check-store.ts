import { setTimeout as sleep } from 'node:timers/promises';
import { inspect } from 'node:util';
import { isError } from '../core/support/is-error.js';
import { checkArgument, checkOptions, is } from '../core/support/options.js';
import { systemClock } from '../core/time/clock.js';
import { Deadlines } from '../core/time/deadlines.js';
import type { AcquireOptions } from '../core/types.js';
import { waitOrAbort } from '../core/waiting/wait-or-abort.js';
import type { Claim, ClaimResult, Store } from '../release/store/store.js';
import { storeClientRules } from '../release/store/store-client.js';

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
const DEFAULT_TIMEOUT_MS = 10_000;
/** Printable ASCII that means something in SQL, Lua, a pattern or JavaScript. */
const SPECIAL_TEXTS = ["'", '"', '\\', '%', '_', '*', '?', '[a]', '$1', ';--', '__proto__', '~', 'A', 'a'];

/** Calls the store for one rule, under keys that no other rule uses. */
class StoreTester {
  readonly store: Store;
  readonly key = `check-${crypto.randomUUID()}`;
  readonly wait: (ms: number) => Promise<unknown>;
  readonly #timeoutMs: number;
  readonly #deadlines = new Deadlines(systemClock, true);
  readonly #claims = new Map<string, Claim>();

  constructor(store: Store, { wait = sleep, timeoutMs = DEFAULT_TIMEOUT_MS }: CheckStoreOptions) {
    this.store = store;
    this.wait = wait;
    this.#timeoutMs = timeoutMs;
    this.#deadlines.stopWhenIdle();
  }

  /** Ends in time, even if the store ignores its options. */
  call<V>(method: string, request: (options: AcquireOptions) => V | Promise<V>): Promise<V> {
    const ms = this.#timeoutMs;
    const controller = new AbortController();
    const error = () => new Error(`${method} did not finish within ${ms} ms`);
    const answer = (async () => request({ signal: controller.signal, timeoutMs: ms }))();
    return waitOrAbort(answer, {
      timeout: { deadlines: this.#deadlines, ms, error },
      onGiveUp: (reason) => controller.abort(reason),
    });
  }

  claim(id: string, terms: Partial<Claim> = {}): Promise<ClaimResult> {
    const usual = { key: this.key, permits: 1, mode: 'wait', ttlMs: LONG_MS, waitingTtlMs: LONG_MS } as const;
    const claim = { ...usual, id: this.key + id, ...terms };
    this.#claims.set(`${claim.key} ${id}`, claim);
    return this.call('claim', (options) => this.store.claim(claim, options));
  }

  /** Claims, and fails unless the answer has this state. Gives the token, if it holds. */
  async expect(state: ClaimResult['state'], id: string, terms?: Partial<Claim>): Promise<bigint> {
    const result = await this.claim(id, terms);
    assert(result?.state === state, `the claim of ${id} ${inspect(terms ?? {})} should be ${state}, and gave`, result);
    if (result.state !== 'held') return 0n;
    assert(typeof result.token === 'bigint', 'the token should be a bigint, and is', result.token);
    return result.token;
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
    assert(`${listed}` === `${wanted.toSorted()}`, `under "${prefix}" it should list ${inspect(wanted)}, not`, listed);
    for (const { ttlMs } of records) assert(ttlMs > 0 && ttlMs <= LONG_MS + 1, 'a listed ttlMs is', ttlMs);
  }

  async cleanUp(): Promise<void> {
    for (const claim of this.#claims.values())
      await this.call('release', (options) => this.store.release(claim, options));
  }
}

function assert(holds: boolean, evidence: string, found: unknown): void {
  if (!holds) throw new Error(`${evidence} ${inspect(found)}`);
}

const RULES: Record<string, (tester: StoreTester) => Promise<void>> = {
  async 'the first in line hold, and the rest follow in order'(tester) {
    const two = { permits: 2 };
    for (const id of 'abcde') await tester.expect(id < 'c' ? 'held' : 'waiting', id, two);
    await tester.release('b');
    await tester.release('b');
    await tester.release('stranger');
    await tester.expect('waiting', 'd', two);
    await tester.expect('held', 'c', two);
    await tester.release('d');
    await tester.expect('waiting', 'e', two);
    await tester.release('a');
    await tester.expect('waiting', 'f', two);
    await tester.expect('held', 'e', two);
  },

  async 'claims that arrive together never exceed the permits'(tester) {
    const results = await Promise.all([...'abcdefghijkl'].map((id) => tester.claim(id, { permits: 3 })));
    const tokens = results.flatMap((result) => (result.state === 'held' ? [result.token] : []));
    assert(tokens.length === 3 && new Set(tokens).size === 3, 'twelve claims for three permits got', tokens);
  },

  async 'a repeated claim keeps its place and its token'(tester) {
    const tokens = [await tester.expect('held', 'a'), await tester.expect('held', 'a', { mode: 'try' })];
    await tester.expect('waiting', 'b');
    tokens.push(await tester.expect('held', 'a'), await tester.expect('held', 'a', { mode: 'renew' }));
    assert(new Set(tokens).size === 1, 'one id got', tokens);
    await tester.release('a');
    await tester.expect('held', 'b');
  },

  async '"try" joins only to hold, and "renew" never joins'(tester) {
    await tester.expect('absent', 'a', { mode: 'renew' });
    await tester.expect('held', 'b', { mode: 'try' });
    await tester.expect('absent', 'c', { mode: 'try' });
    await tester.expect('waiting', 'd');
    await tester.release('b');
    await tester.expect('absent', 'b', { mode: 'renew' });
    await tester.expect('absent', 'e', { mode: 'try' });
    await tester.expect('held', 'd');
  },

  async 'a line refuses other permits until it is empty'(tester) {
    await tester.expect('held', 'a', { permits: 2 });
    for (const permits of [1, 3]) {
      const result = await tester.claim('b', { permits });
      assert(result.state === 'conflict' && result.permits === 2, `a claim for ${permits} gave`, result);
    }
    await tester.release('a');
    await tester.expect('held', 'b', { permits: 3 });
  },

  async 'places lapse, for good, and tokens grow past them'(tester) {
    const tokens = [await tester.expect('held', 'a', { ttlMs: SHORT_MS })];
    await tester.wait(2 * SHORT_MS);
    await tester.expect('absent', 'a', { mode: 'renew' });
    tokens.push(await tester.expect('held', 'b'));
    await tester.expect('waiting', 'dead', { waitingTtlMs: SHORT_MS });
    const result = await tester.claim('c');
    assert(result.state === 'waiting' && result.retryMs <= LONG_MS + 1, 'a waiter was told', result);
    await tester.expect('held', 'b', { mode: 'renew', ttlMs: SHORT_MS });
    await tester.wait(2 * SHORT_MS);
    tokens.push(await tester.expect('held', 'c'));
    await tester.release('b');
    await tester.expect('waiting', 'd');
    await tester.release('d');
    await tester.release('c');
    tokens.push(await tester.expect('held', 'e'));
    assert(
      tokens.every((token, n) => n === 0 || token > (tokens[n - 1] as bigint)),
      'successive holders got',
      tokens,
    );
  },

  async 'a token is drawn with the grant, not with the place'(tester) {
    const two = { permits: 2 };
    for (const id of 'abc') await tester.claim(id, two);
    await tester.release('a');
    await tester.release('b');
    const earlier = await tester.expect('held', 'd', two);
    const later = await tester.expect('held', 'c', two);
    await tester.release('d');
    const tokens = [earlier, later, await tester.expect('held', 'e', two)] as const;
    assert(earlier < later && later < tokens[2], 'successive grants got', tokens);
    const renewed = await tester.expect('held', 'c', { ...two, mode: 'renew' });
    assert(renewed === later, `the renewal of ${later} gave`, renewed);
  },

  async 'a claim extends its place'(tester) {
    await tester.claim('a', { ttlMs: 6 * SHORT_MS });
    await tester.expect('held', 'a');
    await tester.claim('b', { waitingTtlMs: 6 * SHORT_MS });
    await tester.expect('waiting', 'b', { ttlMs: SHORT_MS });
    await tester.expect('waiting', 'c');
    await tester.wait(7 * SHORT_MS);
    await tester.expect('held', 'a', { mode: 'renew' });
    await tester.release('a');
    await tester.expect('waiting', 'c');
  },

  async 'keys and data are only text'(tester) {
    for (const text of [...SPECIAL_TEXTS, 'x'.repeat(1536 - tester.key.length)]) {
      await tester.expect('held', `${text.length}.${SPECIAL_TEXTS.indexOf(text)}`, { key: tester.key + text });
      await tester.put(`${text} 1`, `{${text}}`);
    }
    for (const text of SPECIAL_TEXTS) {
      const wanted = SPECIAL_TEXTS.filter((other) => other.startsWith(text)).map((other) => `${other} 1={${other}}`);
      await tester.expectListed(text, wanted);
    }
  },

  async 'records are replaced, listed by prefix, and lapse'(tester) {
    await tester.put('a/1', 'old', 6 * SHORT_MS);
    await tester.put('a/1', 'new');
    await tester.put('a/2', 'brief', SHORT_MS);
    await tester.put('b', 'other');
    await tester.wait(7 * SHORT_MS);
    await tester.expectListed('a', ['a/1=new']);
    await tester.expectListed('', ['a/1=new', 'b=other']);
  },

  async 'a final record stays until it lapses'(tester) {
    await tester.put('a', 'first');
    await tester.put('a', 'last', LONG_MS, true);
    await tester.put('a', 'late', SHORT_MS);
    await tester.put('b', 'brief', SHORT_MS, true);
    await tester.wait(2 * SHORT_MS);
    await tester.put('b', 'anew');
    await tester.put('b', 'again');
    await tester.expectListed('', ['a=last', 'b=again']);
  },
};

async function announcements(tester: StoreTester): Promise<void> {
  const heard: (string | undefined)[] = [];
  const hear = async (wanted: string | undefined): Promise<void> => {
    for (let waited = 0; waited < DEFAULT_TIMEOUT_MS && !heard.includes(wanted); waited += 10) await tester.wait(10);
    assert(heard.includes(wanted), `it should announce ${inspect(wanted)}, and announced`, heard);
  };
  const unsubscribe = tester.store.subscribe((announced) => heard.push(announced));
  try {
    await hear(undefined);
    await tester.expect('held', 'a');
    await tester.expect('waiting', 'b');
    await tester.release('a');
    await hear(`${tester.key}b`);
    await tester.put(' 1', 'one');
    await hear(`${tester.key} 1`);
    heard.length = 0;
    await tester.put(' 1', 'one');
    await tester.put(' 2', 'two');
    await hear(`${tester.key} 2`);
    assert(!heard.includes(`${tester.key} 1`), 'a record that had not changed was among', heard);
    await tester.put(' 1', 'changed');
    await hear(`${tester.key} 1`);
  } finally {
    await tester.call('unsubscribe', () => unsubscribe());
  }
}

/**
 * Drives a store as `leases` and `registry` do, and rejects with a message that names the first rule it breaks.
 * It takes a second or two, uses keys of its own, and leaves some records that lapse within a minute.
 */
export async function checkStore(store: Store, options: CheckStoreOptions = {}): Promise<void> {
  checkArgument('checkStore', 'the store', store, storeClientRules.store);
  checkOptions('checkStore', options, { wait: is.function, announces: is.boolean, timeoutMs: is.positiveDuration });
  const rules =
    options.announces === false ? RULES : { ...RULES, 'hand-overs and changes are announced': announcements };
  for (const [rule, check] of Object.entries(rules)) {
    const tester = new StoreTester(store, options);
    try {
      await check(tester);
      await tester.cleanUp();
    } catch (cause) {
      const evidence = isError(cause) ? cause.message : inspect(cause);
      throw new Error(`The store breaks the rule that ${rule}: ${evidence}`, { cause });
    }
  }
}
