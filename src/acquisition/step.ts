import type { Context } from '../core/context.js';
import type { BaseHandle, HookResult } from '../core/handles/base-handle.js';
import { adopt, sourceOf } from '../core/recipes/adopt.js';
import type { OpenContext } from '../core/recipes/opener.js';
import { resource } from '../core/recipes/recipe.js';
import { Unowned } from '../core/recipes/unowned.js';
import type { SharedOptions } from '../core/strategies/shared-options.js';
import type { InnerResource } from '../core/strategies/strategy.js';
import type { ForwardedAcquire } from '../core/strategies/wrapper.js';
import type { Source } from '../core/types.js';
import { Chain, ChainHandle } from './chain.js';
import { EagerSlot } from './eager.js';
import { LazySlot } from './lazy.js';
import type { Slot } from './slot.js';

export type Values = Readonly<Record<string, unknown>>;

/** How a value follows from its base. */
interface Derivation<T, Base> {
  from(base: Base): Source<unknown>;
  combine(base: Base, value: unknown): T;
  /** Whether the base must be made again when the value is discarded. */
  bound?(base: Base): boolean;
}

class DerivedHandle<T> extends ChainHandle<T> {
  combined!: T;
  baseUnfit = false;

  override get checkable(): boolean {
    return this.base.checkable || super.checkable;
  }

  /** Checks the earlier steps too. They are not reset, which could undo this one. */
  override async check(): Promise<HookResult> {
    const failure = await this.base.check();
    if (failure !== undefined) this.baseUnfit = true;
    return failure ?? (this.ended ? undefined : super.check());
  }

  override announceDiscard(cause: unknown): void {
    super.announceDiscard(cause);
    if (this.baseUnfit) this.base.announceDiscard(cause);
  }

  protected override read(): T {
    super.read();
    return this.combined;
  }

  protected spoilsBase(): boolean {
    return this.baseUnfit;
  }
}

class Derived<T, Base> extends Chain<T, Base> {
  readonly #derivation: Derivation<T, Base>;

  constructor(context: Context, base: InnerResource<Base>, derivation: Derivation<T, Base>) {
    super(context, base, [base]);
    this.#derivation = derivation;
  }

  protected async extend(base: BaseHandle<Base>, request: ForwardedAcquire): Promise<ChainHandle<T>> {
    const { value } = base;
    let inner: BaseHandle<unknown>;
    try {
      inner = await adopt(this.#derivation.from(value), this.context).acquire(request);
    } catch (error) {
      // The base may be to blame. Given back as fit, it would count as proven, and be tried again for ever.
      const failure = request.aborted || request.cleanup || base.ended ? undefined : await base.check();
      if (failure !== undefined) void base.discard(failure.cause);
      throw error;
    }
    const handle = new DerivedHandle<T>(this, base, inner);
    handle.baseUnfit = this.#derivation.bound?.(value) ?? false;
    try {
      handle.combined = this.#derivation.combine(value, inner.value);
    } catch {
      // The value was lost on its way here, and `begin` will find it so.
    }
    return handle;
  }
}

/**
 * One step is two shared values, each living on the one before: what its function made of the earlier
 * steps' values, and the value acquired from that. So the function's resource outlasts a failure of
 * its own value, and closes before the values that it was made from.
 */
export function buildStep(
  context: Context,
  options: SharedOptions,
  earlier: InnerResource<Values> | undefined,
  step: { name: string; eager: boolean; make(values: Values, context: OpenContext): unknown },
): Slot<Values> {
  const before = new Unowned(earlier ?? adopt<Values>(resource({ open: () => Object.freeze({}) }), context));
  const making = new Derived(context, before, {
    from: (values) =>
      resource({
        open: (opening) => step.make(values, opening),
        // All holders have gone by now, so there is no one to wait for.
        close: (made) => sourceOf(made)?.close({ timeoutMs: 0 }),
      }),
    combine: (values, made) => ({ values, made }),
  });
  const opening = new Derived(context, new LazySlot(context, making, options), {
    from: ({ made }) => sourceOf(made) ?? resource({ open: () => made }),
    combine: ({ values }, value): Values => Object.freeze({ ...values, [step.name]: value }),
    // Only a resource can give another value. Anything else is the value itself, and has to be made again.
    bound: ({ made }) => made === undefined || sourceOf(made) !== made,
  });
  return step.eager ? new EagerSlot(context, opening, options) : new LazySlot(context, opening, options);
}
