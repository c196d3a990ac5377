// Writes under load while the primary changes, with leasehold, pg.Pool and postgres.js. Prints a table.
//
// Each client has its own run, with 10 connections and 20 callers who each pause 10 ms between inserts. The standby is
// promoted a second after the primary stops taking writes. pg.Pool's address moves at the moment of the promotion, which
// is quicker than any DNS record. Times count from the standby's first answer that it is no longer in recovery.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { pool } from 'leasehold';
import { postgres } from 'leasehold/postgres';
import pg from 'pg';
import postgresJs from 'postgres';
import { afterAll, describe, expect, test } from 'vitest';
import { recordingLogger } from '../../support/fakes.js';
import { startReplicated } from '../../support/postgres-standby.js';
import { startProxy } from '../../support/proxy.js';

const MAX = 10;
const CALLERS = 20;
const OUTAGE_MS = 1000;
const WATCH_MS = 4000;
const INSERT = 'insert into writes values ($1) returning inet_server_port() as port';

const CLIENTS = {
  leasehold({ bothHosts }) {
    const db = pool(postgres(bothHosts), { max: MAX, logger: recordingLogger() });
    return {
      write: async (id) => (await db.use((client) => client.query(INSERT, [id]))).rows[0],
      end: () => db.close({ timeoutMs: 1000 }),
    };
  },
  'pg.Pool, moved address'({ movedAddress }) {
    const db = new pg.Pool({ connectionString: movedAddress, max: MAX }).on('error', () => {});
    return { write: async (id) => (await db.query(INSERT, [id])).rows[0], end: () => db.end() };
  },
  'postgres.js'({ bothHosts }) {
    const sql = postgresJs(bothHosts, { max: MAX, onnotice() {} });
    return {
      write: async (id) => (await sql.unsafe(INSERT, [id], { prepare: true }))[0],
      end: () => sql.end({ timeout: 1 }),
    };
  },
};

const OUTAGES = {
  'kill and promote': (primary) => primary.kill(),
  /** A fast shutdown, as Patroni and pg_ctl do it. */
  async 'switchover, old primary stopped'(primary) {
    process.kill(Number.parseInt(readFileSync(join(primary.dataFolder, 'postmaster.pid'), 'utf8'), 10), 'SIGINT');
  },
  /** Its connections stay open, as after a managed service's switchover. */
  async 'switchover, old primary read-only'(primary) {
    await primary.query('alter system set default_transaction_read_only = on');
    await primary.query('select pg_reload_conf()');
  },
};

async function trial(makeClient, beginOutage, { proxied = false } = {}) {
  await using servers = await startReplicated();
  const { primary, standby } = servers;
  await primary.query('create table writes (id int primary key)');
  const address = await startProxy(primary);
  const hosts = `127.0.0.1:${(proxied ? address : primary).port},127.0.0.1:${standby.port}`;
  const bothHosts = primary.url.replace(/@.*/, `@${hosts}/postgres?target_session_attrs=read-write`);
  const client = makeClient({ bothHosts, movedAddress: address.url });
  const admin = new pg.Client(standby.url);
  await admin.connect();

  const requests = [];
  let running = true;
  const callers = Array.from({ length: CALLERS }, async (_, caller) => {
    while (running) {
      const request = { id: requests.length, caller };
      requests.push(request);
      const outcome = await client.write(request.id).catch(() => ({ failed: true }));
      Object.assign(request, outcome, { at: performance.now() });
      await sleep(10);
    }
  });
  try {
    await sleep(1000);
    await beginOutage(primary, address);
    await sleep(OUTAGE_MS);
    await admin.query('select pg_promote(false)');
    while ((await admin.query('select pg_is_in_recovery() as yes')).rows[0].yes) await sleep(2);
    const promotedAt = performance.now();
    address.redirect(standby.port);
    await sleep(WATCH_MS);
    running = false;
    const seen = requests
      .filter(({ at }) => at)
      .map((request) => ({ ...request, at: Math.max(request.at - promotedAt, 0) }));
    const stored = new Set((await admin.query('select id from writes')).rows.map(({ id }) => id));
    return summarize(seen, standby.port, stored);
  } finally {
    running = false;
    await Promise.race([Promise.all(callers), sleep(1000)]);
    await Promise.all([client.end(), admin.end()]);
    await address.stop();
  }
}

/** Service is full once every caller has written to the new primary, and none fails any more. */
function summarize(requests, newPort, stored) {
  const firstOf = (some) => Math.min(...some.map(({ at }) => at));
  const failures = requests.filter(({ failed }) => failed);
  const lastFailure = Math.max(0, ...failures.map(({ at }) => at));
  const moved = requests.filter(({ port }) => port === newPort);
  const byCaller = Array.from({ length: CALLERS }, (_, n) => firstOf(moved.filter(({ caller }) => caller === n)));
  return {
    failed: failures.length,
    lost: requests.filter(({ failed, id }) => !failed && !stored.has(id)).length,
    firstWriteMs: firstOf(moved),
    fullServiceMs: lastFailure > WATCH_MS - 500 ? Infinity : Math.max(lastFailure, ...byCaller),
  };
}

test('with query_timeout, leasehold leaves a primary that has gone silent', async () => {
  const withTimeout = ({ bothHosts }) =>
    CLIENTS.leasehold({ bothHosts: { connectionString: bothHosts, query_timeout: 500 } });
  const { firstWriteMs, fullServiceMs, failed, lost } = await trial(withTimeout, (_, address) => address.silence(), {
    proxied: true,
  });
  rows.push(['silent primary', 'leasehold, query_timeout: 500', failed, shown(firstWriteMs), shown(fullServiceMs)]);
  expect(fullServiceMs).toBeLessThan(WATCH_MS);
  expect(lost).toBe(0);
});

const rows = [];
afterAll(() => {
  const heading = ['outage', 'client', 'failed requests', 'first write', 'full service'];
  const lines = [heading, heading.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`);
  process.stdout.write(`\n${lines.join('\n')}\n\n`);
});
const shown = (ms) => (ms === Infinity ? `not within ${WATCH_MS / 1000} s` : `${Math.round(ms)} ms`);

describe.each(Object.keys(OUTAGES))('%s', (outage) => {
  async function measure(name) {
    const result = await trial(CLIENTS[name], OUTAGES[outage]);
    rows.push([outage, name, result.failed, shown(result.firstWriteMs), shown(result.fullServiceMs)]);
    return result;
  }

  test('leasehold writes again within a second of the promotion', async () => {
    const { failed, lost, fullServiceMs } = await measure('leasehold');
    expect(fullServiceMs).toBeLessThan(1000);
    expect(failed).toBeLessThanOrEqual(CALLERS);
    expect(lost).toBe(0);
  });

  test.each(Object.keys(CLIENTS).slice(1))('the trial of %s loses no confirmed write', async (name) => {
    expect((await measure(name)).lost).toBe(0);
  });
});
