import { Context } from '../../core/context.js';
import type { BaseHandle } from '../../core/handles/base-handle.js';
import type { OpenContext } from '../../core/recipes/opener.js';
import { Component } from '../../core/strategies/component.js';
import { PROXY_TARGET } from '../../core/strategies/layers.js';
import { type SharedOptions, sharedRules } from '../../core/strategies/shared-options.js';
import { type InnerResource, StatelessResource } from '../../core/strategies/strategy.js';
import { checkArgument, checkOptions, invalid, is, oneOf, type Rules } from '../../core/support/options.js';
import type { AcquireOptions, CloseOptions, Resource, Source } from '../../core/types.js';
import type { SharedResource } from '../shared-resource.js';
import type { SharedStats } from '../types.js';
import { buildStep, type Values } from './steps.js';

/** Options of one step. */
export interface StepOptions {
  /** Opens the step now, with those before it, and again whenever it is lost. Default false. */
  eager?: boolean | undefined;
}

/** How far one step has come. */
export interface StepProgress<Name = string> {
  name: Name;
  state: SharedStats['state'];
}

/** What a step's function gives: a resource's value, or the plain value itself. */
export type StepValue<Made> = Made extends Source<infer T> ? T : Made;

/** The values of several steps, by name, as one read-only object. */
export type StepValues<T> = { readonly [Key in keyof T]: T[Key] } & {};

/** What a `partial` and each of its `upTo` resources share. */
export interface Stepped<Name> {
  /** Waits until the eager steps are open. */
  ready(options?: AcquireOptions): Promise<void>;
  /** The state of each step, in order. */
  progress(): StepProgress<Name>[];
}

/** A large thing, acquired in steps. `All` holds every step's value, and `UpTo` the values as of each step. */
export interface PartialSteps<All = object, UpTo = object> extends Stepped<keyof UpTo>, AsyncDisposable {
  /**
   * Adds a step. `make` gives a resource, which the step then owns, or a plain value. A cache or an `around` proxy is
   * passed on as it is, and closed like a resource. This changes the one `partial`, so a chain cannot branch. An open
   * step holds those before it, so they are checked only with it, or after it has failed to open.
   */
  step<Name extends string, Made>(
    name: Name & (Name extends keyof All ? `a new name, not "${Name}" again` : unknown),
    make: (values: All, context: OpenContext) => Made,
    options?: StepOptions,
  ): PartialSteps<
    StepValues<All & Record<Name, StepValue<Awaited<Made>>>>,
    UpTo & Record<Name, StepValues<All & Record<Name, StepValue<Awaited<Made>>>>>
  >;
  /** The values of this step and those before it. Closing the result closes all steps. */
  upTo<Name extends keyof UpTo>(name: Name): Resource<UpTo[Name]> & Stepped<keyof UpTo>;
  /** Closes the steps, last first. */
  close(options?: CloseOptions): Promise<void>;
}

const stepRules: Rules<StepOptions> = { eager: is.boolean };

/** The steps in order. Each is a `lazy` or `eager` that depends on the one before. */
class PartialResource extends Component {
  readonly #options: SharedOptions;
  readonly #steps: SharedResource<Values>[];
  readonly #names: string[] = [];

  constructor(options: SharedOptions) {
    const steps: SharedResource<Values>[] = [];
    super(new Context('partial', options, sharedRules), steps);
    this.#steps = steps;
    this.#options = options;
  }

  step(name: string, make: (values: Values, context: OpenContext) => unknown, options?: StepOptions): this {
    const { label } = this.context;
    if (this.closed) throw this.closedError();
    checkArgument(label, "a step's name", name, is.text);
    if (this.#names.includes(name)) throw invalid(label, "a step's name", name, 'different from the earlier ones');
    checkArgument(label, `the function of step ${JSON.stringify(name)}`, make, is.function);
    checkOptions(label, options, stepRules);
    const context = new Context(`${label} step`, { ...this.#options, name }, sharedRules);
    const definition = { name, make, eager: options?.eager ?? false };
    this.#steps.push(buildStep(context, this.#options, this.#steps.at(-1), definition));
    this.#names.push(name);
    return this;
  }

  upTo(name: string): StepResource {
    checkArgument(this.context.label, 'the step', name, oneOf(...this.#names));
    return new StepResource(this, this.#steps[this.#names.indexOf(name)] as SharedResource<Values>);
  }

  progress(): StepProgress[] {
    return this.#steps.map((step, index) => ({ name: this.#names[index] as string, state: step.stats().state }));
  }

  protected get drained(): boolean {
    return true;
  }

  /**
   * All steps refuse callers at once. `Component` then passes the deadline to each, as it closes its
   * sources in turn.
   */
  protected stop(): void {
    for (const step of this.#steps.toReversed()) void step.close({ timeoutMs: Infinity });
  }

  protected force(): void {}
}

/** What `upTo` gives: it acquires from one step, but stands for the whole `partial` in all else. */
class StepResource extends StatelessResource<Values> {
  readonly #partial: PartialResource;
  readonly #step: SharedResource<Values>;

  constructor(partial: PartialResource, step: SharedResource<Values>) {
    super();
    this.#partial = partial;
    this.#step = step;
  }

  get [PROXY_TARGET](): PartialResource {
    return this.#partial;
  }

  override get sources(): readonly InnerResource<unknown>[] {
    return [this.#step];
  }

  acquire(options?: AcquireOptions): Promise<BaseHandle<Values>> {
    return this.#step.acquire(options);
  }

  override ready(options?: AcquireOptions): Promise<void> {
    return this.#partial.ready(options);
  }

  override close(options?: CloseOptions): Promise<void> {
    return this.#partial.close(options);
  }

  progress(): StepProgress[] {
    return this.#partial.progress();
  }
}

/** Starts a thing that is acquired in named steps, each shared by all holders and opened only when someone needs it. */
export function partial(options: SharedOptions = {}): PartialSteps {
  // One object serves the whole chain: only its type grows with each step.
  const steps: Stepped<string> = new PartialResource(options);
  return steps as PartialSteps;
}
