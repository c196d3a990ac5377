// A real Redis server from the system's binary. The machine's own configuration files are not read.
//
//   const server = await startRedis({ settings: { appendonly: 'yes', appendfsync: 'always' } });
//   server.url; server.port;
//   await server.kill(); await server.restart(); await server.stop();
//
// Without those settings it keeps nothing on disk, so it restarts empty. With `requirepass`, the URL has the password.
// In a test, wrap the suite in describeRedis from ./suites.js.
import { inSandbox, type Server } from '../../examples/support/sandbox.js';
import { requiredBinary } from './system-binary.js';

export interface RedisOptions {
  /** As in redis.conf. */
  settings?: Record<string, string | number>;
  /** More variables for the server's environment. */
  env?: Record<string, string>;
}

export type RedisServer = Server;

export function startRedis({ settings = {}, env = {} }: RedisOptions = {}): Promise<RedisServer> {
  return inSandbox('redis', 'SIGKILL', (box) => {
    const all = { bind: '127.0.0.1', dir: box.folder, save: '', ...settings };
    const flags = Object.entries(all).flatMap(([name, value]) => [`--${name}`, String(value)]);
    const login = settings.requirepass === undefined ? '' : `:${encodeURIComponent(settings.requirepass)}@`;
    box.env = env;
    return box.serve(
      requiredBinary('redis-server'),
      (port) => ['--port', String(port), ...flags],
      /ready to accept connections/i,
      (port) => `redis://${login}127.0.0.1:${port}`,
    );
  });
}
