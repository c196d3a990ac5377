import type { Context } from '../core/context.js';
import { Component, type Dependency } from '../core/strategies/component.js';
import { ignore, isThenable } from '../core/support/async.js';
import { invalid } from '../core/support/options.js';
import { isLocked } from './custody.js';
import { Instance, type Shutdown } from './instance.js';
import type { Provider } from './provider.js';

/**
 * The instances of one run of a container, or of one scope. A dependency is always built before its
 * dependent, so closing them last first is right for any graph, also one with edges that no plan shows.
 */
export abstract class Lifetime extends Component implements Shutdown {
  declare readonly sources: Dependency[];
  readonly instances = new Map<Provider, Instance>();
  /** Factories that are still at work. Each promise is marked as handled. */
  readonly pending = new Map<Provider, Promise<Instance>>();
  overtimeMs: number;
  #gaveUp = false;

  constructor(context: Context) {
    super(context, []);
    this.overtimeMs = context.hookTimeoutMs;
  }

  /** Takes charge of what a provider has made or is making. `borrowed` gives its dependencies, once it is made. */
  own(provider: Provider, made: unknown, borrowed: () => unknown[]): Instance | Promise<Instance> {
    if (!isThenable(made)) return this.#add(provider, made, borrowed());
    const arrival = Promise.resolve(made)
      .then((value) => this.#add(provider, value, borrowed()))
      .finally(() => {
        this.pending.delete(provider);
        this.checkDrained();
      });
    arrival.catch(ignore);
    this.pending.set(provider, arrival);
    return arrival;
  }

  protected get drained(): boolean {
    return this.pending.size === 0 || this.#gaveUp;
  }

  /** Stops waiting for factories. What they make after all is closed as it arrives. */
  giveUp(): void {
    if (this.#gaveUp) return;
    this.#gaveUp = true;
    for (const { name } of this.pending.keys()) {
      const hook = `the factory of ${name}`;
      this.context.log('warn', 'hook-abandoned', `abandoned ${hook}, which was still at work.`, { hook });
    }
  }

  #add(provider: Provider, value: unknown, borrowed: readonly unknown[]): Instance {
    const instance = new Instance(provider, value, borrowed, this);
    if (this.#gaveUp) void instance.close();
    else this.sources.push(instance);
    if (isLocked(value) || borrowed.some(isLocked)) {
      const allowed = 'free of frozen resources: the container shadows their close, so that no dependent closes them';
      throw invalid(this.context.label, `what ${provider.name} makes or needs`, value, allowed);
    }
    this.instances.set(provider, instance);
    return instance;
  }
}
