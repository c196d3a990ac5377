import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { fileURLToPath } from 'node:url';
import pg from 'pg';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { startPostgres } from '../../examples/support/postgres-server.js';

vi.setConfig({ testTimeout: 120_000, hookTimeout: 120_000 });
const root = fileURLToPath(new URL('../..', import.meta.url));
const until = (condition) => vi.waitUntil(condition, { timeout: 100_000, interval: 20 });

let database;
beforeAll(async () => {
  database = await startPostgres();
});
afterAll(() => database.stop());

async function startService(env) {
  const child = spawn(process.execPath, ['--import', 'tsx', 'examples/service/main.ts'], {
    cwd: root,
    env: { ...process.env, DATABASE_URL: database.url, PORT: '0', POOL_TIMEOUT_MS: '60000', ...env },
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const exited = once(child, 'close');
  let output = '';
  child.stdout.on('data', (chunk) => {
    output += chunk;
  });
  const [, origin] = await until(() => /listening at (http:[\d./:]+)/.exec(output));
  const get = (path) => fetch(origin + path);
  const post = (text, signal?) => {
    const headers = { 'content-type': 'application/json' };
    return fetch(`${origin}/notes`, { method: 'POST', headers, body: JSON.stringify({ text }), signal });
  };
  const health = async () => (await get('/health')).json();
  const poolShows = (held, waiting) =>
    until(async () => {
      const { stats } = (await health()).resources[0].layers[1];
      return stats.held === held && stats.waiting === waiting;
    });
  const stop = () => child.kill('SIGKILL') && exited;
  return { child, exited, origin, get, post, health, poolShows, stop, output: () => output };
}

/** Blocks every query of the service, until the function that it gives is called. */
async function lockNotes() {
  const client = new pg.Client(database.url);
  await client.connect();
  await client.query('begin; lock table notes');
  onTestFinished(() => client.end());
  return () => client.query('commit');
}

const stored = async (text) => (await database.query('select from notes where text = $1', [text])).length;

describe('with one connection and room for one waiter', () => {
  let service;
  beforeAll(async () => {
    service = await startService({ POOL_MAX: '1', POOL_MAX_WAITING: '1' });
  });
  afterAll(() => service.stop());

  test('it stores and finds notes, and its health route shows the pool', async () => {
    const note = await (await service.post('hello')).json();
    expect(await (await service.get(`/notes/${note.id}`)).json()).toEqual({ id: note.id, text: 'hello' });
    expect((await service.get('/notes/999999')).status).toBe(404);
    expect((await service.post('')).status).toBe(400);

    const health = await service.health();
    expect(health).toMatchObject({
      state: 'running',
      scopes: 0,
      resources: [
        { key: 'db', state: 'ready' },
        { key: 'transactions', state: 'ready' },
      ],
    });
    expect(health.resources[0].layers[1]).toMatchObject({ name: 'notes', stats: { totals: { opened: 1 } } });
    expect(JSON.stringify(health) + service.output()).not.toContain(new URL(database.url).password);
  });

  test('a note and its event are stored together, or not at all', async () => {
    const note = await (await service.post('with event')).json();
    expect(await database.query('select kind from note_events where note_id = $1', [note.id])).toEqual([
      { kind: 'note-added' },
    ]);

    await database.query('alter table note_events add constraint refuse check (false) not valid');
    onTestFinished(() => database.query('alter table note_events drop constraint refuse'));
    expect((await service.post('without event')).status).toBe(500);
    expect(await stored('without event')).toBe(0);
  });

  test('an exhausted pool gives 503, and a client that leaves gives up its place in the queue', async () => {
    const unlock = await lockNotes();
    const holder = service.post('holder');
    await service.poolShows(1, 0);
    const client = new AbortController();
    const leaver = service.post('leaver', client.signal).catch((error) => error);
    await service.poolShows(1, 1);

    const refused = await service.post('refused');
    expect([refused.status, await refused.json()]).toEqual([503, { error: 'QUEUE_FULL' }]);

    client.abort();
    await leaver;
    await service.poolShows(1, 0);
    const next = service.post('next');
    await service.poolShows(1, 1);
    await unlock();
    expect([(await holder).status, (await next).status]).toEqual([201, 201]);
    expect([await stored('leaver'), await stored('refused')]).toEqual([0, 0]);
  });
});

test('SIGTERM under load drops no accepted request, and exits with 0', async () => {
  const service = await startService({ POOL_MAX: '4' });
  onTestFinished(() => service.stop());
  const unlock = await lockNotes();
  const requests = Array.from({ length: 60 }, () => service.post('under load'));
  await service.poolShows(4, 56);
  // This one is accepted, but reaches its handler only after the signal.
  const { hostname, port } = new URL(service.origin);
  const body = JSON.stringify({ text: 'under load' });
  const slow = connect(Number(port), hostname);
  slow.write(`POST /notes HTTP/1.1\r\nhost: x\r\ncontent-type: application/json\r\nexpect: 100-continue\r\n`);
  slow.write(`content-length: ${body.length}\r\n\r\n`);
  await once(slow, 'data');

  service.child.kill('SIGTERM');
  await until(() => service.output().includes('got SIGTERM'));
  slow.write(body);
  const answer = once(slow, 'data');
  await unlock();

  expect((await Promise.all(requests)).map(({ status }) => status)).toEqual(Array(60).fill(201));
  expect(String(await answer)).toMatch(/^HTTP\/1.1 201/);
  expect(await service.exited).toEqual([0, null]);
  expect(await stored('under load')).toBe(61);
  // No warning: nothing was forced or abandoned.
  expect(service.output()).not.toMatch(/"level":[456]0/);
});
