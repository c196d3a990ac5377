import type { Context } from '../../../core/context.js';
import { ignore } from '../../../core/support/async.js';
import { detached } from '../../../core/support/detached.js';
import { Semaphore } from '../../../core/waiting/semaphore.js';
import { type Removal, RemovalRetries } from '../../store/removal-retries.js';
import type { Claim, ClaimResult } from '../../store/store.js';
import { type CallOptions, isRefusal, type StoreClient, storeTtl } from '../../store/store-client.js';

/**
 * Sends claims and their releases to the store. Waiters' calls need a permit and holders' calls do not, so that no
 * number of waiters can delay a renewal or a holder's release by more than the permits of both semaphores.
 */
export class ClaimSender {
  /** For waiters' calls that may well end a wait: a first claim, one after an announcement, and leaving the queue. */
  readonly urgent = new Semaphore(32);
  /** For their polls and retries. */
  readonly routine = new Semaphore(4);
  readonly #store: StoreClient;
  readonly #retries: RemovalRetries;
  /** Claims of which a request got no answer, and so may yet arrive after their release. */
  readonly #unanswered = new WeakSet<Claim>();

  constructor(context: Context, store: StoreClient) {
    this.#store = store;
    this.#retries = new RemovalRetries(context);
  }

  /** The caller has a permit of `urgent` or `routine`. */
  claim(claim: Claim): Promise<ClaimResult> {
    const answer = this.#store.call((store, request) => store.claim(claim, request));
    answer.catch((error: unknown) => isRefusal(error) || this.#unanswered.add(claim));
    return answer;
  }

  renew(claim: Claim, ttlMs: number, timeoutMs: number): Promise<ClaimResult> {
    return this.#sendRenewal(claim, ttlMs, { timeoutMs });
  }

  /**
   * Makes a holder's entry expire in `delayMs`, so that no process has to stay for its release. The promise never rejects.
   * `renewalTtlMs` is how long the entry would otherwise last.
   */
  releaseAfter(claim: Claim, delayMs: number, renewalTtlMs: number): Promise<void> {
    return detached(() => {
      // A release at the end is still of use: waiters were told of a later expiry, and a late request may restore that.
      if (delayMs < renewalTtlMs || this.#unanswered.has(claim))
        this.#retries.sendAfter(this.#removal(claim, true), delayMs);
      return this.#sendRenewal(claim, delayMs, { mustFinish: true }).then(ignore, ignore);
    });
  }

  /** The promise covers the first try, and never rejects. Others follow until the entry would have expired anyway. */
  release(claim: Claim, held: boolean): Promise<void> {
    const send = () => this.#sendRelease(claim, held);
    return detached(() => (held ? send() : this.urgent.run(send))).then(
      () => {
        if (this.#unanswered.has(claim)) this.#retries.repeatLater(this.#removal(claim, held));
      },
      () => this.releaseInBackground(claim, held),
    );
  }

  releaseInBackground(claim: Claim, held: boolean): void {
    this.#retries.retry(this.#removal(claim, held));
  }

  stopRetries(): void {
    this.#retries.stop();
  }

  #sendRenewal(claim: Claim, ttlMs: number, options: CallOptions): Promise<ClaimResult> {
    const renewal: Claim = { ...claim, mode: 'renew', ttlMs: storeTtl(ttlMs) };
    return this.#store.call((store, request) => store.claim(renewal, request), options);
  }

  #sendRelease(claim: Claim, held: boolean): Promise<void> {
    return this.#store.call((store, request) => store.release(claim, request), { mustFinish: held });
  }

  #removal(claim: Claim, held: boolean): Removal {
    const release = () => this.#sendRelease(claim, held);
    const send = held ? release : () => this.routine.run(release);
    return { send, ttlMs: claim.ttlMs, knownToExist: held, mayBeUndone: this.#unanswered.has(claim) };
  }
}
