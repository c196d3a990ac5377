import { transformSync } from 'esbuild';
import { Container, inject, injectable, injectFromBase, postConstruct, preDestroy } from 'inversify';
import { coordinator, memoryLog, resource } from 'leasehold';
import { token, transactional } from 'leasehold/container';
import { describe, expect, test } from 'vitest';
import { world } from './fixtures.js';

const [Shop, Archive] = [token('shop'), token('archive')];

/** A container, and coordinators that write in its history when they are ready and how each transaction ends. */
function shopWorld(inversify?) {
  const parts = world(inversify);
  const makeShop = (name = 'shop') => {
    const done = async () => {};
    const participant = {
      resource: resource({ open: () => ({}) }),
      begin: (client) => ({ client, prepare: done, commit: done, rollback: done }),
      prepared: async () => [],
      finish: async () => 'done',
      check: async () => parts.history.push(`ready ${name}`),
    };
    const shop = coordinator({ name, participants: { participant }, log: memoryLog(), ...parts.common });
    shop.on('finished', ({ outcome }) => parts.history.push(`${name} ${outcome}`));
    return shop;
  };
  return { ...parts, makeShop };
}

@injectable()
class Checkout {
  @transactional(Shop)
  async place(work = (..._args) => {}, ...args) {
    return work.apply(this, args);
  }

  @transactional(Shop, { propagation: 'mandatory' })
  async reserve() {}

  @transactional(Shop, (signal) => ({ signal }))
  async wait(_signal) {
    await new Promise(() => {});
  }
}

async function started(provide = (app) => app.provideClass(Checkout)) {
  const parts = shopWorld();
  await provide(parts.app)
    .provide(Shop, [], () => parts.makeShop())
    .start();
  parts.history.length = 0;
  return parts;
}

describe('a transactional method', () => {
  test('runs in a transaction, with its instance, arguments and result', async () => {
    const { app, history } = await started();
    const seen = await app.get(Checkout).place(function (argument) {
      return { self: this, argument, transaction: app.get(Shop).current };
    }, 7);
    expect(seen.self).toBe(app.get(Checkout));
    expect(seen).toMatchObject({ argument: 7, transaction: { id: expect.any(String) } });
    expect(history).toEqual(['shop committed']);
  });

  test('rolls back when it throws, and rejects with its own error', async () => {
    const { app, history } = await started();
    const failure = new Error('sold out');
    await expect(app.get(Checkout).place(() => Promise.reject(failure))).rejects.toBe(failure);
    expect(history).toEqual(['shop aborted']);
  });

  test('takes options, and joins the transaction of the method that calls it', async () => {
    const { app, history } = await started();
    const checkout = app.get(Checkout);
    await expect(checkout.reserve()).rejects.toMatchObject({ code: 'TX_REQUIRED' });
    await checkout.place(() => checkout.reserve());
    expect(history).toEqual(['shop committed']);
  });

  test('can take its options from its arguments', async () => {
    const { app } = await started();
    const caller = new AbortController();
    const waiting = app.get(Checkout).wait(caller.signal);
    caller.abort('left');
    await expect(waiting).rejects.toBe('left');
  });

  test('is inherited, beside methods on another coordinator', async () => {
    @injectable()
    @injectFromBase()
    class Express extends Checkout {
      @transactional(Archive)
      async file() {}
    }
    const { app, history, makeShop } = shopWorld();
    app
      .provideClass(Express)
      .provide(Shop, [], () => makeShop())
      .provide(Archive, [], () => makeShop('archive'));
    await app.get(Express).place();
    await app.get(Express).file();
    expect(history).toEqual(['shop committed', 'archive committed']);
  });

  test.each([
    ['a class', (app) => app.provideClass(Checkout, { scope: 'request' })],
    ['a factory', (app) => app.provide(Checkout, [], () => new Checkout(), { scope: 'request' })],
  ])('works on the request-scoped instances of %s', async (_, provide) => {
    const { app, history } = await started(provide);
    for (const scope of [app.scope(), app.scope()]) await scope.get(Checkout).place();
    expect(history).toEqual(['shop committed', 'shop committed']);
  });

  test("uses its own container's coordinator, also once another container provides the instance", async () => {
    const [first, second] = [await started(), await started()];
    const third = await started((app) => app.provide(Checkout, [], () => first.app.get(Checkout)));
    await Promise.all([first, second, third].map(({ app }) => app.get(Checkout).place()));
    expect(first.history).toEqual(['shop committed', 'shop committed']);
    expect(second.history).toEqual(['shop committed']);
    expect(third.history).toEqual([]);
  });

  test('may use a coordinator that is bound in inversify, which the container leaves open', async () => {
    const { app, history, makeShop } = shopWorld(new Container());
    const shop = makeShop();
    app.inversify.bind(Shop).toConstantValue(shop);
    await app.provideClass(Checkout).start();
    await app.get(Checkout).place();
    await app.close();
    await shop.transaction(() => {});
    expect(history).toEqual(['shop committed', 'shop committed']);
  });
});

describe('the coordinator as a dependency', () => {
  class Job {
    @transactional(Shop) async ready() {}
    @transactional(Shop) async close() {}
  }
  const lifetime = ['ready shop', 'shop committed', 'shop committed'];

  test.each([
    ['a class', (app) => app.provideClass(Job)],
    ['a factory', (app) => app.provide('job', [], () => new Job())],
    ['an async factory', (app) => app.provide('job', [], async () => new Job())],
  ])('is ready before the instance of %s, and closes after it', async (_, provide) => {
    const { app, history, lines, makeShop } = shopWorld();
    await provide(app)
      .provide(Shop, [], () => makeShop())
      .start();
    await app.close();
    expect(history).toEqual(lifetime);
    expect(lines).toEqual([]);
  });

  test('is there for @postConstruct and @preDestroy, even if its factory is async', async () => {
    @injectable()
    class Seed {
      @inject(Archive) archive;
      @postConstruct() @transactional(Shop) async fill() {}
      @preDestroy() @transactional(Shop) async clear() {}
    }
    const { app, history, makeShop } = shopWorld();
    await app
      .provideClass(Seed)
      .provide(Shop, [], async () => makeShop())
      .provide(Archive, [], () => 1)
      .start();
    await app.close();
    expect(history).toEqual(lifetime);
  });

  test('must be provided', async () => {
    await expect(world().app.provideClass(Checkout).start()).rejects.toThrow('Checkout -> shop: nothing provides shop');
  });

  test('must be a coordinator', async () => {
    const { app } = world();
    app.provideClass(Checkout).provide(Shop, [], () => 5);
    await expect(app.start()).rejects.toThrow('what shop stands for is 5, but it must be a coordinator');
  });

  test('must be listed by a factory if its own is async, and what was made is closed', async () => {
    const { app, history, service, makeShop } = shopWorld();
    app.provide('checkout', [], () => Object.assign(new Checkout(), service('checkout')));
    app.provide(Shop, [], async () => makeShop());
    await expect(app.start()).rejects.toThrow(/checkout -> shop: .*list it among the dependencies/);
    expect(history).toEqual(['close checkout']);
  });
});

describe('misuse', () => {
  test('an instance that no container built is named, and its method does not run', async () => {
    await started();
    await expect(new Checkout().place(expect.unreachable)).rejects.toMatchObject({
      code: 'BAD_WIRING',
      message: expect.stringContaining('Checkout.place was called on an instance that no container has built'),
    });
  });

  test('a method that has lost its instance says so', async () => {
    const { place } = (await started()).app.get(Checkout);
    await expect(place()).rejects.toThrow('place was called without its instance');
  });

  test('a bad key or option throws at once', () => {
    expect(() => transactional(undefined)).toThrow('the key is undefined');
    expect(() => transactional(Shop, { retries: -1 })).toThrow('@transactional(shop): retries is -1');
  });
});

describe.each([
  ['standard', false],
  ['legacy', true],
])('as a %s decorator', (_, experimentalDecorators) => {
  const compile = (source) => {
    const tsconfigRaw = { compilerOptions: { experimentalDecorators } };
    const { code } = transformSync(source, { loader: 'ts', target: 'es2022', tsconfigRaw });
    const wrapped = (method) =>
      function (...args) {
        return method.apply(this, args);
      };
    const traced = (target, _place, descriptor) =>
      descriptor ? { value: wrapped(descriptor.value) } : wrapped(target);
    return new Function('transactional', 'traced', `${code}; return Service`)(transactional(Shop), traced);
  };

  test.each([
    'class Service { @transactional async run() {} }',
    'class Base { @transactional async run() {} } class Service extends Base {}',
    'class Service { @traced @transactional async run() {} }',
    ...(experimentalDecorators
      ? []
      : ['class Service { @transactional async #own() {} run() { return this.#own() } }']),
  ])('it runs %s', async (source) => {
    const Service = compile(source);
    const { app, history } = await started((app) => app.provideClass(Service).provide('made', [], () => new Service()));
    await app.get(Service).run();
    await app.get('made').run();
    expect(history).toEqual(['shop committed', 'shop committed']);
  });

  test.each([
    '@transactional class Service {}',
    'class Service { @transactional static async run() {} }',
    'class Service { @transactional async *run() {} }',
    'class Service { @transactional run = async () => {} }',
    'class Service { @transactional get run() { return 1 } }',
  ])('it refuses %s', (source) => {
    expect(() => compile(source)).toThrow(/@transactional\(shop\): .* must be an? (async )?method/);
  });
});
