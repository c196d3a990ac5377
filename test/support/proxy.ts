// A loopback TCP proxy that makes a network misbehave in front of a throwaway server.
//
//   const proxy = await startProxy(server);    // or a URL, such as server.urlOf('orders')
//   postgres(proxy.url)                        // the same URL, through the proxy
//   proxy.silence();                           // nothing passes either way, not even a close; new connections hang
//   proxy.resume();                            // what was held back now arrives
//   proxy.silence({ onlyExisting: true });     // as when a firewall forgets its connections: new ones work
//   proxy.cut();                               // resets every connection; new ones work
//   proxy.redirect(other.port);                // new connections go to another server
//   await proxy.dropRequest(/PREPARE TRANS/);  // resolves once such a request was dropped, and its connection cut
//   await proxy.dropReply('COMMIT', { after: 'silence' });  // the server acts on it; the client never hears
//   proxy.open; proxy.peak; proxy.accepted;    // connections that clients have open, most at once, and in all
//   proxy.requests;                            // chunks that clients have sent: round trips, in effect
//   await proxy.stop();
//
// A drop applies once. Its pattern is matched against each chunk that a client sends, read as latin1.
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';

export interface DropOptions {
  /** What becomes of the connection. The default is to cut it. */
  after?: 'cut' | 'silence';
  /** How many matching requests to let through first. */
  skip?: number;
}

interface Rule extends Required<DropOptions> {
  drop: 'request' | 'reply';
  pattern: string | RegExp;
  done(): void;
}

interface Link {
  client: Socket;
  server: Socket;
  /** Deliveries held back, in order. Present only while the link is silent. */
  held?: (() => void)[];
  /** The rule that is waiting for the server's next words. */
  awaiting?: Rule;
  /** Bytes were lost, so the stream can never be resumed. */
  lost?: boolean;
}

export async function startProxy(target: string | { url: string }): Promise<TcpProxy> {
  const proxy = new TcpProxy(new URL(typeof target === 'string' ? target : target.url));
  await proxy.listening;
  return proxy;
}

export class TcpProxy {
  open = 0;
  peak = 0;
  accepted = 0;
  requests = 0;
  readonly listening: Promise<unknown>;
  readonly #target: URL;
  readonly #listener = createServer({ allowHalfOpen: true, noDelay: true }, (client) => this.#accept(client));
  readonly #links = new Set<Link>();
  #rules: Rule[] = [];
  #silent = false;

  constructor(target: URL) {
    this.#target = target;
    this.listening = once(this.#listener.listen(0, '127.0.0.1'), 'listening');
  }

  get port(): number {
    return (this.#listener.address() as AddressInfo).port;
  }

  get url(): string {
    const url = new URL(this.#target);
    url.port = String(this.port);
    return url.href;
  }

  silence({ onlyExisting = false } = {}): void {
    if (!onlyExisting) this.#silent = true;
    for (const link of this.#links) link.held ??= [];
  }

  /** Ends the silence and forgets drops that have not happened. Connections that lost bytes are cut. */
  resume(): void {
    this.#silent = false;
    this.#rules = [];
    for (const link of this.#links) {
      const { held = [] } = link;
      link.held = undefined;
      if (link.lost) this.#cut(link);
      else for (const deliver of held) deliver();
    }
  }

  cut(): void {
    for (const link of this.#links) this.#cut(link);
  }

  redirect(port: number): void {
    this.#target.port = String(port);
  }

  dropRequest(pattern: string | RegExp, options?: DropOptions): Promise<void> {
    return this.#addRule('request', pattern, options);
  }

  dropReply(pattern: string | RegExp, options?: DropOptions): Promise<void> {
    return this.#addRule('reply', pattern, options);
  }

  async stop(): Promise<void> {
    const closed = new Promise((resolve) => this.#listener.close(resolve));
    this.cut();
    await closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.stop();
  }

  #addRule(drop: Rule['drop'], pattern: string | RegExp, { after = 'cut', skip = 0 }: DropOptions = {}) {
    return new Promise<void>((done) => this.#rules.push({ drop, pattern, after, skip, done }));
  }

  #accept(client: Socket): void {
    const server = connect({ host: '127.0.0.1', port: Number(this.#target.port), allowHalfOpen: true, noDelay: true });
    const link: Link = { client, server, held: this.#silent ? [] : undefined };
    const pass = (deliver: () => void) => (link.held ? link.held.push(deliver) : deliver());
    this.#links.add(link);
    this.#count(client);

    client.on('data', (chunk: Buffer) => {
      this.requests++;
      const rule = link.held ? undefined : this.#takeRule(chunk);
      if (rule?.drop === 'request') return this.#lose(link, rule);
      link.awaiting ??= rule;
      pass(() => server.write(chunk));
    });
    server.on('data', (chunk: Buffer) => {
      if (link.awaiting) this.#lose(link, link.awaiting);
      else pass(() => client.write(chunk));
    });
    for (const [from, to] of [
      [client, server],
      [server, client],
    ] as const) {
      from.on('end', () => pass(() => to.end()));
      from.on('error', () => pass(() => this.#cut(link)));
      from.on('close', () => {
        if (client.destroyed && server.destroyed) this.#links.delete(link);
      });
    }
  }

  /** A connection counts until its client lets go of it, whether or not the server gets to hear of that. */
  #count(client: Socket): void {
    this.accepted++;
    this.open++;
    // A close and the connect that follows it can be reported in one turn of the event loop, in either order.
    setImmediate(() =>
      setImmediate(() => {
        this.peak = Math.max(this.peak, this.open);
      }),
    );
    let counted = true;
    const uncount = () => {
      if (counted) this.open--;
      counted = false;
    };
    client.on('end', uncount).on('close', uncount);
  }

  #takeRule(chunk: Buffer): Rule | undefined {
    if (this.#rules.length === 0) return undefined;
    const text = chunk.toString('latin1');
    const rule = this.#rules.find(
      (rule) =>
        (typeof rule.pattern === 'string' ? text.includes(rule.pattern) : text.search(rule.pattern) >= 0) &&
        rule.skip-- === 0,
    );
    this.#rules = this.#rules.filter((other) => other !== rule);
    return rule;
  }

  #lose(link: Link, rule: Rule): void {
    link.awaiting = undefined;
    link.lost = true;
    link.held ??= [];
    if (rule.after === 'cut') this.#cut(link);
    rule.done();
  }

  #cut(link: Link): void {
    this.#links.delete(link);
    link.server.destroy();
    // A socket that has begun to shut down cannot be reset.
    if (link.client.destroyed || link.client.writableEnded) link.client.destroy();
    else link.client.resetAndDestroy();
  }
}
