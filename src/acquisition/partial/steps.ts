import type { Context } from '../../core/context.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import { adopt, sourceOf } from '../../core/recipes/adopt.js';
import type { OpenContext } from '../../core/recipes/opener.js';
import { resource } from '../../core/recipes/recipe.js';
import { Unowned } from '../../core/recipes/unowned.js';
import type { SharedOptions } from '../../core/strategies/shared-options.js';
import type { InnerResource } from '../../core/strategies/strategy.js';
import type { Source } from '../../core/types.js';
import { DependentResource } from '../dependent.js';
import { EagerResource } from '../eager.js';
import { LazyResource } from '../lazy.js';
import type { SharedResource } from '../shared-resource.js';

export type Values = Readonly<Record<string, unknown>>;

/** How a value follows from its base. */
interface Derivation<T, Base> {
  from(base: Base): Source<unknown>;
  combine(base: Base, value: unknown): T;
  /** Whether the base must be made again when the value is discarded. */
  singleUse?(base: Base): boolean;
}

/** A resource whose values are each acquired from a source that is made of a value of `bases`. */
function derive<T extends object, Base>(
  context: Context,
  bases: InnerResource<Base>,
  { from, combine, singleUse }: Derivation<T, Base>,
): InnerResource<T> {
  return new DependentResource<T, Base>(context, [bases], async (base, request) => {
    const { value } = base;
    let inner: BaseHandle<unknown>;
    try {
      inner = await adopt(from(value), context).acquire(request);
    } catch (error) {
      // The base may be the cause. A release would count as proof that it works, and it would never be checked.
      const failure = request.aborted || request.cleanup || base.ended ? undefined : await base.check();
      if (failure !== undefined) void base.discard(failure.cause);
      throw error;
    }
    let combined: T | undefined;
    try {
      combined = combine(value, inner.value);
    } catch {
      // `inner` has been revoked already, so the handle around it will be too.
    }
    return { inner, combined, checksBase: true, singleUseBase: singleUse?.(value) ?? false };
  });
}

/**
 * One step is two shared values, the second depending on the first: the result of the step's function, and the
 * value acquired from that result. So a resource that the function gave survives a failure of its own value, and
 * closes before the earlier steps' values, from which it was made.
 */
export function buildStep(
  context: Context,
  options: SharedOptions,
  earlier: InnerResource<Values> | undefined,
  step: { name: string; eager: boolean; make(values: Values, context: OpenContext): unknown },
): SharedResource<Values> {
  const before = new Unowned(earlier ?? adopt<Values>(resource({ open: () => Object.freeze({}) }), context));
  const results = derive(context, before, {
    from: (values) =>
      resource({
        open: (opening) => step.make(values, opening),
        // All holders have gone by now, so there is no one to wait for.
        close: (made) => sourceOf(made)?.close({ timeoutMs: 0 }),
      }),
    combine: (values, made) => ({ values, made }),
  });
  const stepValues = derive(context, new LazyResource(context, results, options), {
    from: ({ made }) => sourceOf(made) ?? resource({ open: () => made }),
    combine: ({ values }, value): Values => Object.freeze({ ...values, [step.name]: value }),
    // Only a resource can give another value. Anything else is the value itself, and has to be made again.
    singleUse: ({ made }) => made === undefined || sourceOf(made) !== made,
  });
  return step.eager ? new EagerResource(context, stepValues, options) : new LazyResource(context, stepValues, options);
}
