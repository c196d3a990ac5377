import { Context } from '../core/context.js';
import type { BaseHandle } from '../core/handles/base-handle.js';
import type { OpenContext } from '../core/recipes/opener.js';
import { Component } from '../core/strategies/component.js';
import { PROXY_TARGET } from '../core/strategies/layers.js';
import { type SharedOptions, sharedRules } from '../core/strategies/shared-options.js';
import { type InnerResource, StatelessResource } from '../core/strategies/strategy.js';
import { checkArgument, checkOptions, invalid, is, oneOf, type Rules } from '../core/support/options.js';
import type { AcquireOptions, CloseOptions, Resource, Source } from '../core/types.js';
import type { Slot, SlotStats } from './slot.js';
import { buildStep, type Values } from './step.js';

/** Options of one step. */
export interface StepOptions {
  /** Opens the step now, with those before it, and again whenever it is lost. Default false. */
  eager?: boolean | undefined;
}

/** How far one step has come. */
export interface StepProgress<Name = string> {
  name: Name;
  state: SlotStats['state'];
}

/** What a step's function gives: a resource's value, or the plain value itself. */
type StepValue<Made> = Made extends Source<infer T> ? T : Made;
type Flat<T> = { readonly [Key in keyof T]: T[Key] } & {};

/** What a `partial` and each of its `upTo` resources share. */
export interface Stepped<Name> {
  /** Waits until the eager steps are open. */
  ready(options?: AcquireOptions): Promise<void>;
  /** The state of each step, in order. */
  progress(): StepProgress<Name>[];
}

/** A large thing, acquired in steps. `All` holds every step's value, and `UpTo` the values as of each step. */
export interface PartialSteps<All = object, UpTo = object> extends Stepped<keyof UpTo>, AsyncDisposable {
  /** Adds a step. `make` gives a resource, which the step then owns, or a plain value. */
  step<Name extends string, Made>(
    name: Name & (Name extends keyof All ? `a new name, not "${Name}" again` : unknown),
    make: (values: All, context: OpenContext) => Made,
    options?: StepOptions,
  ): PartialSteps<
    Flat<All & Record<Name, StepValue<Awaited<Made>>>>,
    UpTo & Record<Name, Flat<All & Record<Name, StepValue<Awaited<Made>>>>>
  >;
  /** The values of this step and those before it. Closing the result closes all steps. */
  upTo<Name extends keyof UpTo>(name: Name): Resource<UpTo[Name]> & Stepped<keyof UpTo>;
  /** Closes the steps, last first. */
  close(options?: CloseOptions): Promise<void>;
}

const stepRules: Rules<StepOptions> = { eager: is.boolean };

class Steps extends Component {
  readonly #options: SharedOptions;
  readonly #slots: Slot<Values>[];
  readonly #names: string[] = [];

  constructor(options: SharedOptions) {
    const slots: Slot<Values>[] = [];
    super(new Context('partial', options, sharedRules), slots);
    this.#slots = slots;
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
    const step = { name, make, eager: options?.eager ?? false };
    this.#slots.push(buildStep(context, this.#options, this.#slots.at(-1), step));
    this.#names.push(name);
    return this;
  }

  upTo(name: string): UpTo {
    checkArgument(this.context.label, 'the step', name, oneOf(...this.#names));
    return new UpTo(this, this.#slots[this.#names.indexOf(name)] as Slot<Values>);
  }

  progress(): StepProgress[] {
    return this.#slots.map((slot, index) => ({ name: this.#names[index] as string, state: slot.stats().state }));
  }

  protected get drained(): boolean {
    return true;
  }

  /** All steps refuse callers from now. The deadline reaches each in its turn, as the sources are closed. */
  protected stop(): void {
    for (const slot of this.#slots.toReversed()) void slot.close({ timeoutMs: Infinity });
  }

  protected force(): void {}
}

class UpTo extends StatelessResource<Values> {
  readonly #steps: Steps;
  readonly #slot: Slot<Values>;

  constructor(steps: Steps, slot: Slot<Values>) {
    super();
    this.#steps = steps;
    this.#slot = slot;
  }

  get [PROXY_TARGET](): Steps {
    return this.#steps;
  }

  override get sources(): readonly InnerResource<unknown>[] {
    return [this.#slot];
  }

  acquire(options?: AcquireOptions): Promise<BaseHandle<Values>> {
    return this.#slot.acquire(options);
  }

  override ready(options?: AcquireOptions): Promise<void> {
    return this.#steps.ready(options);
  }

  override close(options?: CloseOptions): Promise<void> {
    return this.#steps.close(options);
  }

  progress(): StepProgress[] {
    return this.#steps.progress();
  }
}

/** Starts a thing that is acquired in named steps, each shared by all holders and opened only when someone needs it. */
export function partial(options: SharedOptions = {}): PartialSteps {
  return new Steps(options) as unknown as PartialSteps;
}
