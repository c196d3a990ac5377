// A loopback proxy that delays both directions, in a process of its own so that it does not share a contender's event loop.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { fileURLToPath } from 'node:url';

export interface Link {
  readonly url: string;
  /** How many requests clients have sent. Each is one round trip. */
  requests(): Promise<number>;
  stop(): void;
}

export async function startLink(url: string, delayMs: number): Promise<Link> {
  const target = new URL(url);
  const child = fork(fileURLToPath(import.meta.url), [target.port, String(delayMs)]);
  const ask = async (): Promise<number> => (await once(child, 'message'))[0];
  target.port = String(await ask());
  return {
    url: target.href,
    requests() {
      child.send('count');
      return ask();
    },
    stop: () => child.disconnect(),
  };
}

function serve(port: number, delayMs: number): void {
  let requests = 0;
  const pipe = (from: Socket, to: Socket): void => {
    from.setNoDelay(true);
    from.on('data', (chunk) => setTimeout(() => to.write(chunk), delayMs));
    from.on('close', () => setTimeout(() => to.destroy(), delayMs)).on('error', () => {});
  };
  const proxy = createServer((client) => {
    const server = connect(port, '127.0.0.1');
    let answered = true;
    client.on('data', () => {
      if (answered) requests++;
      answered = false;
    });
    server.on('data', () => {
      answered = true;
    });
    pipe(client, server);
    pipe(server, client);
  });
  proxy.listen(0, '127.0.0.1', () => process.send?.((proxy.address() as AddressInfo).port));
  process.on('message', () => process.send?.(requests)).on('disconnect', () => process.exit());
}

if (process.argv[1] === fileURLToPath(import.meta.url)) serve(Number(process.argv[2]), Number(process.argv[3]));
