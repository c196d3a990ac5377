// Compiled, never run: each expected error fails the type check if the container's types become too loose.
import { type Coordinator, type Participant, type Pool, pool, type Resource, resource } from 'leasehold';
import { ResourceContainer, token, transactional } from 'leasehold/container';

const Size = token<number>('size');
const Db = token<Pool<{ id: number }>>('db');
abstract class Store {
  abstract find(): number;
}

const app = new ResourceContainer();
app.provide(Db, [Size], (max) => pool(resource({ open: () => ({ id: 1 }) }), { max }));
app.provide(Size, [Db, Store], async (db, store) => db.stats().held + store.find());
app.get(Db) satisfies Pool<{ id: number }>;
app.inversify.get(Size) satisfies number;
app.scope().resource(Db) satisfies Resource<{ id: number }>;
(await app.scope().acquire(Db)).value.id satisfies number;
(await app.scope().acquire(app.get(Db))).value.id satisfies number;

// @ts-expect-error The factory makes the wrong type.
app.provide(Size, [], () => 'ten');
// @ts-expect-error The dependency has another type.
app.provide(Size, [Db], (db: string) => db.length);
// @ts-expect-error The factory takes more than is listed.
app.provide(Size, [], (size: number) => size);
// @ts-expect-error The class does not fit the key.
app.provideClass(Store, { implementation: Date });
// @ts-expect-error A number is not a resource.
await app.scope().acquire(Size);

const Shop = token<Coordinator<{ orders: Participant<{ id: number }> }>>('shop');
export class Checkout {
  @transactional(Shop, (_item: string, signal: AbortSignal) => ({ signal }))
  async place(_item: string, _signal: AbortSignal): Promise<void> {}

  // @ts-expect-error The method would start to return a promise.
  @transactional(Shop)
  count(): number {
    return 1;
  }
}
