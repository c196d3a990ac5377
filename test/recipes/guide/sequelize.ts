import type { EventEmitter } from 'node:events';
import { type Handle, pool, resource } from 'leasehold';
import { Sequelize } from 'sequelize';

export const sequelize = new Sequelize(String(process.env.DATABASE_URL), { logging: false });

const manager = sequelize.connectionManager as unknown as {
  _connect(config: object): Promise<EventEmitter>;
  _disconnect(connection: EventEmitter): Promise<void>;
  pool: object;
};

export const connections = pool(
  resource({
    open: () => manager._connect(sequelize.config),
    close: (connection) => manager._disconnect(connection),
    watch: (connection, broken) => connection.on('error', broken),
  }),
);

const handles = new WeakMap<object, Handle<EventEmitter>>();
manager.pool = {
  async acquire() {
    const handle = await connections.acquire();
    handles.set(handle.value, handle);
    return handle.value;
  },
  release: (connection: object) => handles.get(connection)?.release(),
  destroy: (connection: object) => handles.get(connection)?.discard(),
  drain: () => connections.close(),
  destroyAllNow() {},
};
