import { Container, inject, injectable, postConstruct, preDestroy } from 'inversify';
import { leased, type Resource, resource } from 'leasehold';
import { ResourceContainer, Scope, token } from 'leasehold/container';
import { describe, expect, test, vi } from 'vitest';
import { world } from './fixtures.js';

const Db = token<Resource<{ id: number }>>('db');
const [A, B, C] = [token('a'), token('b'), token('c')];

@injectable()
class Repository {
  constructor(@inject(Db) readonly db: Resource<{ id: number }>) {}
}

describe('providing', () => {
  test('a factory that fails for lack of a listed dependency is told so', async () => {
    const app = new ResourceContainer().provide(A, [], () => ({})).provide(B, [A], (_a, forgotten) => forgotten.url);
    await expect(app.start()).rejects.toThrow('more parameters than it lists dependencies: 2 against 1');
  });

  test('a dependent gets the very object, built once, wherever it stands in the order', async () => {
    const { app, connections } = world();
    const made = connections('db');
    const factory = vi.fn(() => made);
    app.provideClass(Repository).provide(A, [Db, Repository], (db, repository) => ({ db, repository }));
    app.provide(Db, [], factory);
    await app.start();

    expect(app.get(Db)).toBe(made);
    expect(app.inversify.get(Db)).toBe(made);
    expect(app.get(A).db).toBe(made);
    expect(app.get(A).repository).toBe(app.get(Repository));
    expect(app.get(Repository).db).toBe(made);
    expect(factory).toHaveBeenCalledOnce();
  });

  test('a class may stand for a token, and its @postConstruct and @preDestroy run', async () => {
    const { app, history, connections } = world();
    @injectable()
    class Worker {
      @inject(Db) db;
      @postConstruct() async begin() {
        history.push(`begin on ${await this.db.use(({ id }) => id)}`);
      }
      @preDestroy() async end() {
        history.push(`end on ${await this.db.use(({ id }) => id)}`);
      }
    }
    app.provideClass(A, { implementation: Worker }).provide(Db, [], async () => connections('db'));
    await app.start();
    expect(app.get(A)).toBeInstanceOf(Worker);
    await app.close();
    expect(history).toEqual(['begin on 1', 'end on 1', 'close db']);
  });

  test('before start, get builds what is synchronous, and forgets a failure', async () => {
    const { app, service, history } = world();
    const factory = vi.fn(() => service('a'));
    factory.mockImplementationOnce(() => {
      throw new Error('not yet');
    });
    app.provide(A, [], factory).provide(B, [], async () => service('b'));

    expect(() => app.get(A)).toThrow('not yet');
    const early = app.get(A);
    expect(() => app.get(B)).toThrow(/cannot build b: its factory is asynchronous. Await start/);
    await app.start();
    expect(app.get(A)).toBe(early);
    await app.close();
    expect(history).toEqual(['ready a', 'ready b', 'close b', 'close a']);
  });

  test('rebinding swaps a strategy under its consumers, and the old factory never runs', async () => {
    const { app } = world();
    const real = vi.fn();
    app.provide(Db, [], real).provideClass(Repository);
    app.rebind(Db, [], () => resource({ open: () => ({ id: 42 }) }));
    await app.start();
    expect(await app.get(Repository).db.use(({ id }) => id)).toBe(42);
    expect(real).not.toHaveBeenCalled();
  });

  test('a token that was rebound through inversify is no longer started', async () => {
    const { app, service, history } = world();
    app.provide(A, [], () => service('real')).provide(B, [A], (a) => ({ a }));
    app.inversify.rebind(A).toConstantValue('fake');
    await app.start();
    expect(app.get(B)).toEqual({ a: 'fake' });
    expect(history).toEqual([]);
  });

  test('providing twice, too late, or rebinding what is built or unknown, is refused', async () => {
    const { app } = world();
    app.provide(A, [], () => 1);
    expect(() => app.provide(A, [], () => 2)).toThrow(/bound already. Use rebind/);
    expect(() => app.rebind(B, [], () => 2)).toThrow(/does not provide/);
    app.get(A);
    expect(() => app.rebind(A, [], () => 2)).toThrow(/has been built/);
    await app.start();
    expect(() => app.provide(B, [], () => 2)).toThrow(/cannot provide b after start/);
    expect(app.get(A)).toBe(1);
  });

  test.each([
    [() => token(''), /the name is ""/],
    [() => new ResourceContainer({ startTimeoutMs: '5' }), /startTimeoutMs is "5"/],
    [() => new ResourceContainer({ bind() {} }), /must be an inversify 8.3 Container/],
    [(app) => app.provide(undefined, [], () => 1), /the key is undefined/],
    [(app) => app.provide(A, () => 1), /provide\(a\): the list of dependencies is a function/],
    [(app) => app.provide(A, [B, undefined], () => 1), /dependency 2 is undefined/],
    [(app) => app.provide(A, [], {}), /the factory is an object/],
    [(app) => app.provide(A, [], () => 1, { scope: 'transient' }), /scope is "transient"/],
    [(app) => app.provideClass(A), /a class, since a is not one/],
    [(app) => app.scope({ signal: 1 }), /signal is 1/],
    [(app) => app.closeOnSignal({ signals: ['SIGKILL'] }), /signals that a process can catch/],
  ])('bad input is named: %s', (call, message) => {
    expect(() => call(world().app)).toThrow(
      expect.objectContaining({ code: 'INVALID_OPTION', message: expect.stringMatching(message) }),
    );
  });
});

describe('bad wiring', () => {
  const fails = (app, message) =>
    expect(app.start()).rejects.toMatchObject({ code: 'BAD_WIRING', message: expect.stringContaining(message) });

  test('a missing binding is named with its path, before anything is built', async () => {
    const { app } = world();
    const factory = vi.fn();
    app.provide(C, [], factory).provide(A, [B], factory).provide(B, [Db], factory);
    expect(() => app.get(A)).toThrow('a -> b -> db: nothing provides db.');
    expect(() => app.get(Db)).toThrow('cannot build db: nothing provides db.');
    await fails(app, 'a -> b -> db: nothing provides db.');
    expect(factory).not.toHaveBeenCalled();
  });

  test.each([
    ['provided', (app) => app.provideClass(Repository)],
    ["bound in the user's container", (app) => app.inversify.bind(Repository).toSelf()],
  ])('the path goes through a class that is %s', async (_, bind) => {
    const { app } = world();
    app.provide(A, [Repository], () => 1);
    bind(app);
    await fails(app, 'build a -> Repository -> db: nothing provides db.');
  });

  test.each([
    ['provided', (app) => app.provideClass(Repository)],
    ["bound in the user's container", (app) => app.inversify.bind(Repository).toSelf()],
  ])('a cycle is named, through a class that is %s', async (_, bind) => {
    const { app } = world();
    app.provide(A, [Repository], () => 1).provide(Db, [A], () => 1);
    bind(app);
    await fails(app, 'build a -> Repository -> db -> a: that is a cycle.');
  });

  test('a cycle that only a factory knows of is named too', async () => {
    const { app } = world();
    app.provide(A, [], () => app.get(B)).provide(B, [A], () => 1);
    await fails(app, 'a -> b -> a: that is a cycle.');
  });

  test('a singleton cannot capture what belongs to one request', async () => {
    const { app } = world();
    app.provide(B, [Scope], () => 1, { scope: 'request' }).provide(A, [B], () => 1);
    await fails(app, 'a -> b: a singleton would outlive the scope');
  });

  test('a frozen resource is refused, since it could not be protected, and is closed', async () => {
    const { app } = world();
    const close = vi.fn();
    app.provide(A, [], () => Object.freeze({ acquire() {}, close }));
    await expect(app.start()).rejects.toThrow(/frozen resources/);
    expect(close).toHaveBeenCalledOnce();
  });
});

describe("in the user's own inversify container", () => {
  test('their bindings are neither started nor closed, even by a wrapper or an alias', async () => {
    const inversify = new Container({ defaultScope: 'Singleton' });
    const { app, connections, service, history, common } = world(inversify);
    const theirs = connections('theirs');
    const deactivated = vi.fn();
    inversify.bind(Db).toConstantValue(theirs).onDeactivation(deactivated);
    inversify.bind('mailer').toConstantValue(service('mailer'));
    @injectable()
    class Closer extends Repository {
      constructor(@inject(Db) db) {
        super(db);
      }
      close = () => this.db.close();
    }
    app.provide(A, [Db], (db) => leased(db, { ttlMs: 10, ...common })).provideClass(Closer);
    app.provide(B, ['mailer'], (mailer) => mailer);
    await app.start();
    await app.close();

    expect(history).toEqual([]);
    expect(deactivated).not.toHaveBeenCalled();
    expect(await theirs.use(({ id }) => id)).toBe(1);
    await theirs.close();
    expect(history).toEqual(['close theirs']);
  });

  test('their classes inject what we provide, and inversify hands out nothing that is closed', async () => {
    const inversify = new Container();
    const { app, connections } = world(inversify);
    inversify.bind(Repository).toSelf();
    inversify.bind('slow').toDynamicValue(async () => 'late');
    app.provide(A, [Repository, 'slow'], (...both) => both).provide(Db, [], async () => connections('db'));
    await app.start();
    expect(app.get(A)).toEqual([inversify.get(Repository), 'late']);
    expect(inversify.get(Repository).db).toBe(app.get(Db));

    await app.close();
    expect(() => inversify.get(Repository)).toThrow(expect.objectContaining({ code: 'CLOSED' }));
  });

  test("a child container leaves its parent's resource open, and may shadow it", async () => {
    const parent = world();
    const child = world(new Container({ parent: parent.app.inversify }));
    parent.app.provide(Db, [], () => parent.connections('db')).provide(B, [], () => 'parent');
    child.app.provide(A, [Db], (db) => leased(db, { ttlMs: 10, ...child.common })).provide(B, [], () => 'child');
    await parent.app.start();
    await child.app.start();
    expect([parent.app.get(B), child.app.get(B)]).toEqual(['parent', 'child']);

    await child.app.close();
    expect(parent.closes()).toEqual([]);
    await parent.app.close();
    expect(parent.closes()).toEqual(['db']);
  });
});

test('a class that lacks an @inject is bad wiring, and is named', () => {
  @injectable()
  class Halfway {
    constructor(
      readonly first: unknown,
      @inject(A) readonly second: unknown,
    ) {}
  }
  expect(() => new ResourceContainer().provideClass(Halfway)).toThrow(
    expect.objectContaining({ code: 'BAD_WIRING', message: expect.stringContaining('cannot provide Halfway') }),
  );
});
