import type { Context } from '../core/context.js';
import { Component, type Dependency } from '../core/strategies/component.js';
import { ignore, isThenable } from '../core/support/async.js';
import { invalid } from '../core/support/options.js';
import { canGuard } from './close-guard.js';
import { Instance, type InstanceOwner } from './instance.js';
import type { Provider } from './provider.js';

/** Called once a provider's value has been made. */
interface Links {
  /** The values that were injected into it. */
  dependencies(): unknown[];
  /** Gives it what it turns out to need besides. */
  connect(value: unknown): void;
}

/**
 * The instances of one run of a container, or of one scope. A dependency is always built before its
 * dependent, so closing in reverse order is right for any graph, even with edges that inversify's plans omit.
 */
export abstract class Lifetime extends Component implements InstanceOwner {
  declare readonly sources: Dependency[];
  readonly instances = new Map<Provider, Instance>();
  /** Factories that are still at work. No one need await these promises: their rejections are handled. */
  readonly pending = new Map<Provider, Promise<Instance>>();
  graceMs: number;
  #factoriesAbandoned = false;

  constructor(context: Context) {
    super(context, []);
    this.graceMs = context.hookTimeoutMs;
  }

  /** Adds what a provider has made or is making. */
  register(provider: Provider, made: unknown, links: Links): Instance | Promise<Instance> {
    if (!isThenable(made)) return this.#add(provider, made, links);
    const building = Promise.resolve(made)
      .then((value) => this.#add(provider, value, links))
      .finally(() => {
        this.pending.delete(provider);
        this.checkDrained();
      });
    building.catch(ignore);
    this.pending.set(provider, building);
    return building;
  }

  protected get drained(): boolean {
    return this.pending.size === 0 || this.#factoriesAbandoned;
  }

  /** Stops waiting for factories. Whatever they still make is closed as it arrives. */
  abandonFactories(): void {
    if (this.#factoriesAbandoned) return;
    this.#factoriesAbandoned = true;
    for (const { name } of this.pending.keys()) {
      const hook = `the factory of ${name}`;
      this.context.log('warn', 'hook-abandoned', `abandoned ${hook}, which was still at work.`, { hook });
    }
  }

  #add(provider: Provider, value: unknown, links: Links): Instance {
    const dependencies = links.dependencies();
    const instance = new Instance(provider, value, dependencies, this);
    try {
      if (!this.closed) links.connect(value);
    } finally {
      if (this.#factoriesAbandoned) void instance.close();
      else this.sources.push(instance);
    }
    if (!canGuard(value) || !dependencies.every(canGuard)) {
      const allowed = 'free of frozen resources: the container shadows their close, so that no dependent closes them';
      throw invalid(this.context.label, `what ${provider.name} makes or needs`, value, allowed);
    }
    this.instances.set(provider, instance);
    return instance;
  }
}
