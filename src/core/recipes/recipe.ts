import { type CommonOptions, Context, Failure } from '../context.js';
import { LeaseholdError, OpenError } from '../errors.js';
import { BaseHandle, type HookResult } from '../handles/base-handle.js';
import { DONE, guarded, ignore } from '../support/async.js';
import { checkOptions, invalid, is, type Rules, required } from '../support/options.js';
import { describe } from '../support/redact.js';
import type { Resource } from '../types.js';
import { type OpenContext, Opener } from './opener.js';
import { registerValue } from './passthrough.js';

/** How to make, test and get rid of one kind of value. */
export interface Recipe<T> {
  /**
   * Makes a value. It should stop when `context.signal` aborts; a value that arrives anyway is closed. The signal
   * aborts at the open's deadline, or when whoever began it gives up or closes.
   */
  open(context: OpenContext): T | PromiseLike<T>;
  /** Gets rid of a value. Called exactly once for each. */
  close?(value: T): unknown;
  /** False if this failure of `open` will not pass, so that callers learn of it at once. */
  retryable?(error: unknown): boolean;
  /** Whether a value that has been idle is still usable. */
  check?(value: T): boolean | PromiseLike<boolean>;
  /** Cleans a value for its next holder. A throw discards it. */
  reset?(value: T): unknown;
  /** Called once for each value, to report its death, idle or held. */
  watch?(value: T, broken: (cause: unknown) => void): void;
  /** Says whether the value may keep the process alive, as it does at first. For a pool's `allowExitOnIdle`. */
  keepAlive?(value: T, on: boolean): void;
}

const recipeRules: Rules<Recipe<unknown>> = {
  open: required(is.function),
  close: is.function,
  retryable: is.function,
  check: is.function,
  reset: is.function,
  watch: is.function,
  keepAlive: is.function,
};

const checkResult = (result: unknown): HookResult =>
  result instanceof Failure ? result : result ? undefined : new Failure(undefined);
const resetResult = (result: unknown): HookResult => (result instanceof Failure ? result : undefined);

class RecipeHandle<T> extends BaseHandle<T> {
  closeCause: unknown = undefined;
  private readonly recipe: Recipe<T>;
  private readonly context: Context;
  private readonly opened: T;
  private hasRef = true;
  /** The open handles on this very value, if there have been several. The last to end closes it. */
  private sharers: Set<RecipeHandle<T>> | undefined = undefined;

  constructor(recipe: Recipe<T>, context: Context, opened: T) {
    super(undefined);
    this.recipe = recipe;
    this.context = context;
    this.opened = opened;
  }

  override get passive(): boolean {
    return this.recipe.reset === undefined && this.recipe.keepAlive === undefined;
  }

  override get checkable(): boolean {
    return this.recipe.check !== undefined;
  }

  override check(): HookResult | Promise<HookResult> {
    if (this.recipe.check === undefined) return undefined;
    const result = this.context.run('check', () => this.recipe.check?.(this.opened));
    return result instanceof Promise ? result.then(checkResult) : checkResult(result);
  }

  override reset(): HookResult | Promise<HookResult> {
    if (this.recipe.reset === undefined) return undefined;
    const result = this.context.run('reset', () => this.recipe.reset?.(this.opened));
    return result instanceof Promise ? result.then(resetResult) : resetResult(result);
  }

  override keepAlive(until: Promise<void>): void {
    this.context.keepAlive(until);
  }

  override setRef(on: boolean): void {
    if (on === this.hasRef || this.ended) return;
    this.hasRef = on;
    void this.context.run('keepAlive', () => this.recipe.keepAlive?.(this.opened, on));
  }

  shareClose(other: RecipeHandle<T>): void {
    const same = other !== this && other.opened === this.opened && Object(this.opened) === this.opened;
    if (!same || this.ended || other.ended || !this.recipe.close || !other.recipe.close) return;
    other.sharers ??= new Set([other]);
    this.sharers = other.sharers.add(this);
  }

  watch(): void {
    const broken = (cause: unknown): void => {
      if (this.ended) return;
      this.revoke(new LeaseholdError('BROKEN', `${this.context.label} lost a value: ${describe(cause)}`, { cause }));
    };
    // A value whose death would go unnoticed is not safe to lend.
    guarded(
      () => this.recipe.watch?.(this.opened, broken),
      (error) => broken(this.context.failed('watch', error).cause),
    );
  }

  protected override read(): T {
    return this.opened;
  }

  protected returnValue(_reusable: boolean, cause: unknown): Promise<void> {
    this.closeCause = cause;
    this.sharers?.delete(this);
    if (this.recipe.close === undefined || this.sharers?.size) return DONE;
    const result = this.context.run('close', () => this.recipe.close?.(this.opened));
    return result instanceof Promise ? result.then(ignore) : DONE;
  }
}

function recipeHandleBelow(handle: BaseHandle<unknown> | undefined): RecipeHandle<unknown> | undefined {
  return handle === undefined || handle instanceof RecipeHandle ? handle : recipeHandleBelow(handle.inner);
}

/** If the opens behind both handles gave the very same object, it will be closed once, when both have ended. */
export function shareClose(newer: BaseHandle<unknown>, older: BaseHandle<unknown> | undefined): void {
  const other = recipeHandleBelow(older);
  if (other !== undefined) recipeHandleBelow(newer)?.shareClose(other);
}

class RecipeResource<T> extends Opener<T, T> {
  readonly #recipe: Recipe<T>;

  constructor(recipe: Recipe<T>, context: Context | undefined) {
    super(context);
    this.#recipe = recipe;
  }

  protected make(opening: OpenContext): T | PromiseLike<T> {
    return this.#recipe.open(opening);
  }

  protected wrap(value: T, context: Context): BaseHandle<T> {
    const recipe = this.#recipe;
    const handle = new RecipeHandle(recipe, context, value);
    if ((recipe.check ?? recipe.reset ?? recipe.keepAlive) !== undefined) registerValue(value, handle);
    if (recipe.watch !== undefined) handle.watch();
    return handle;
  }

  protected explain(error: unknown, context: Context): unknown {
    return new OpenError(
      context.label,
      error,
      context.run('retryable', () => this.#recipe.retryable?.(error)) !== false,
    );
  }
}

/**
 * Turns a recipe into a `Resource` that opens on each acquire and closes on each release.
 * Without `options`, its hooks are timed and reported by the strategy around it.
 * It holds nothing, so closing it does nothing. Its hooks work through any strategies in between; through one of your
 * own, as long as that passes on the handle or the very same value.
 */
export function resource<T>(recipe: Recipe<T>, options?: CommonOptions): Resource<T> {
  if (typeof recipe?.open !== 'function') throw invalid('resource', 'open', recipe?.open, 'a function');
  // An instance of a class has fields of its own; in a literal, an unknown name is a misspelt hook.
  if (Object.getPrototypeOf(recipe) === Object.prototype) checkOptions('resource', recipe, recipeRules);
  return new RecipeResource(recipe, options === undefined ? undefined : new Context('resource', options));
}
