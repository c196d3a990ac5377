import { LeaseholdError, memoryLog } from 'leasehold';
import { describe, expect, test, vi } from 'vitest';
import { follow, never } from '../../support/fakes.js';
import { fail, hold, world, writeAll } from './world.js';

const BOTH = ['a', 'b'];
const NONE = [[], []];
const ALL = [['x'], ['x']];

/** A coordinator that stops for good in the named calls. Gives the id of its transaction. */
async function crashIn(w, names, options = {}) {
  for (const name of names) hold(w.faults, name);
  let id;
  const tm = w.start({ hookTimeoutMs: Infinity, ...options });
  tm.on('began', (event) => (id = event.id));
  await w.after(0, tm.run(BOTH, writeAll('x')));
  return id;
}

describe('recovery', () => {
  test('runs at start, and commits at once what was decided', async () => {
    const w = world();
    const id = await crashIn(w, ['b.finish']);
    const tm = w.start({ recoverEveryMs: 60_000 });
    const recovered = [];
    tm.on('recovered', (event) => recovered.push(event));
    await w.clock.advance();
    expect(w.rows).toEqual(ALL);
    expect(recovered).toEqual([{ id, decision: 'commit' }]);
    expect(await w.storage.unfinished()).toEqual([]);
  });

  test('aborts what is undecided when its timeout has passed, and not before', async () => {
    const w = world();
    const id = await crashIn(w, ['log.decide']);
    const tm = w.start({ recoverEveryMs: 60_000 });
    await w.clock.advance(999);
    expect(await tm.pending()).toMatchObject([{ id, ageMs: 999, decision: 'undecided' }]);
    expect(await tm.outcome(id)).toBe('undecided');
    await w.clock.advance(1);
    expect([w.rows, w.prepared]).toEqual([NONE, []]);
    expect(await tm.outcome(id)).toBe('aborted');
  });

  test.each([3_600_000, 0])(
    'shuts out a decision that was paused, with outcomes kept for %d ms',
    async (keepOutcomesMs) => {
      const w = world();
      const open = hold(w.faults, 'log.decide');
      const run = await w.after(1000, w.start({ hookTimeoutMs: Infinity }).run(BOTH, writeAll('x')));
      const { aborted } = await w.start({ keepOutcomesMs }).recover();
      expect(await w.storage.read(aborted)).toEqual([keepOutcomesMs ? 'abort' : undefined]);
      open();
      await w.clock.advance();
      expect(run.error.code).toBe('TX_ABORTED');
      expect(w.rows).toEqual(NONE);
    },
  );

  test('raises no alarm over a branch that it listed just before it was committed and forgotten', async () => {
    const w = world();
    const decide = hold(w.faults, 'log.decide');
    const owner = w.start({ hookTimeoutMs: Infinity, keepOutcomesMs: 0 });
    const run = await w.after(1000, owner.run(BOTH, writeAll('x')));
    const listed = hold(w.faults, 'a.prepared', 'after');
    const tm = w.start({ hookTimeoutMs: Infinity });
    const recovering = await w.after(0, tm.recover());
    decide();
    await w.clock.advance(250);
    await owner.recover();
    listed();
    await w.clock.advance();

    expect(w.rows).toEqual(ALL);
    expect(recovering.value).toEqual({ committed: [], aborted: [], unfinished: [], unreachable: [] });
    expect(await tm.outcome(run.value)).toBe('unknown');
    expect(w.logger.warnings).toEqual([]);
  });

  test('does not finish a commit that was recorded after it read the log, since it may not know every branch', async () => {
    const w = world();
    const decide = hold(w.faults, 'log.decide');
    await crashIn(w, ['a.finish', 'b.finish']);
    await w.clock.advance(1000);
    const read = hold(w.faults, 'log.unfinished', 'after');
    await w.after(0, w.start({ participants: { a: w.participants.a }, keepOutcomesMs: 0 }).recover());
    decide();
    await w.clock.advance();
    read();
    await w.clock.advance();
    expect(w.rows).toEqual([['x'], []]);
    await w.start().recover();
    expect(w.rows).toEqual(ALL);
  });

  test('keeps a decision for a participant that is down, for however long, and warns once', async () => {
    const w = world();
    const tm = w.start({ recoverEveryMs: 1000, keepOutcomesMs: 0 });
    Object.assign(w.faults, { 'b.finish': fail, 'b.prepared': fail });
    const id = await tm.run(BOTH, writeAll('x'));
    await w.clock.advance(30_000);
    const branches = [{ state: 'committed' }, { participant: 'b', state: 'unreachable', problem: 'down' }];
    expect(await tm.pending()).toMatchObject([{ id, decision: 'commit', branches }]);
    expect(w.logger.warnings.map((line) => line.event)).toEqual(['unreachable']);
    expect(w.calls.filter((name) => name === 'b.prepared').length).toBeLessThan(70);
    expect(w.clock.keepsAlive).toBe(false);

    w.heal();
    await w.clock.advance(1000);
    expect(w.rows).toEqual(ALL);
    expect(tm.stats()).toMatchObject({ unfinished: 0, totals: { recovered: 1 } });
  });

  describe('keeps a finished commit, whose branch a restore may have brought back', () => {
    const options = { keepOutcomesMs: 1000, hookTimeoutMs: Infinity };

    /** Lets the pass that is under way end. The record must outlast it, and go with the next. */
    async function expectKeptOnce(w, tm, id, pass) {
      await pass;
      expect(await w.storage.unfinished()).toEqual([]);
      expect(await w.storage.read([id])).toEqual(['commit']);
      w.heal();
      await tm.recover();
      expect(await w.storage.read([id])).toEqual([undefined]);
    }

    test('when its server has just failed to say what became of it', async () => {
      const w = world();
      const finish = hold(w.faults, 'log.finish');
      const id = await w.start(options).run(BOTH, writeAll('x'));
      await w.clock.advance(5000);
      w.faults['a.outcome'] = () => {
        finish();
        return fail();
      };
      const tm = w.start(options);
      await expectKeptOnce(w, tm, id, tm.recover());
    });

    test('when the process has been paused since it listed that server', async () => {
      const w = world();
      const tm = w.start(options);
      const id = await tm.run(BOTH, writeAll('x'));
      await w.clock.advance(500);
      const resume = hold(w.faults, 'b.prepared', 'after');
      const pass = tm.recover();
      await w.clock.advance(5000);
      resume();
      await expectKeptOnce(w, tm, id, pass);
    });

    test('when a listing beside the pass has just failed', async () => {
      const w = world();
      const tm = w.start(options);
      const id = await tm.run(BOTH, writeAll('x'));
      await w.clock.advance(5000);
      const resume = hold(w.faults, 'b.prepared', 'after');
      const pass = tm.recover();
      await w.clock.advance();
      w.faults['a.prepared'] = fail;
      await tm.inspect();
      resume();
      await expectKeptOnce(w, tm, id, pass);
    });
  });

  test('keeps a decision for a participant that this process does not have', async () => {
    const w = world();
    await crashIn(w, ['a.finish', 'b.finish']);
    await w.clock.advance(5000);
    const { unfinished } = await w.start({ participants: { a: w.participants.a }, keepOutcomesMs: 0 }).recover();
    expect(unfinished[0].branches[1].problem).toContain('no participant of that name');
    await w.start().recover();
    expect(w.rows).toEqual(ALL);
  });

  test.each([fail, never, async () => 'busy'])('goes on past a branch that it cannot finish (%#)', async (fault) => {
    const w = world();
    await crashIn(w, ['a.finish', 'b.finish']);
    w.faults['a.finish'] = fault;
    const tm = w.start({ recoverEveryMs: 1000 });
    expect((await w.after(300, tm.ready())).state).toBe('resolved');
    expect(w.rows).toEqual([[], ['x']]);
    expect(await w.storage.unfinished()).toHaveLength(1);
  });

  test.each(['open', 'unfinished', 'read', 'decide'])('touches nothing when log.%s fails', async (method) => {
    const w = world();
    await crashIn(w, ['log.decide']);
    await w.clock.advance(5000);
    w.faults[`log.${method}`] = fail;
    await expect(w.start().recover()).rejects.toThrow('down');
    expect(w.prepared).toHaveLength(2);
  });

  test("reports another log's branches, and leaves them and other software's alone", async () => {
    const w = world();
    const id = await crashIn(w, ['log.decide']);
    await crashIn(w, ['log.decide'], { name: 'tm0' });
    w.a.prepared.set('narayana-17', []);
    await w.clock.advance(1e9);
    const tm = w.start({ log: memoryLog({ clock: w.clock }) });
    expect((await tm.recover()).unfinished).toMatchObject([{ id, decision: 'foreign' }]);
    await expect(tm.resolve(id, 'abort')).rejects.toMatchObject({ code: 'TX_REFUSED' });
    expect(await tm.outcome(id)).toBe('unknown');
    expect(w.logger.warnings.map((line) => line.event)).toEqual(['foreign']);
    expect(w.prepared).toHaveLength(5);
    await w.start().recover();
    expect(w.prepared).toHaveLength(3);
  });

  test('empties the log once outcomes are too old, and then says that it does not know', async () => {
    const w = world();
    const tm = w.start({ recoverEveryMs: 1000, keepOutcomesMs: 5000 });
    const id = await tm.run(BOTH, writeAll('x'));
    await w.clock.advance(5999);
    expect(await tm.outcome(id)).toBe('committed');
    await w.clock.advance(1001);
    expect(await w.storage.read([id])).toEqual([undefined]);
    expect(await tm.outcome(id)).toBe('unknown');
  });

  test("commits and recovers after the log's clock was set back behind the fence", async () => {
    const w = world();
    await w.storage.forget(1e9);
    await w.start().run(BOTH, writeAll('x'));
    w.start({ recoverEveryMs: 300 });
    await crashIn(w, ['log.decide']);
    await w.clock.advance(1500);
    expect([w.rows, w.prepared]).toEqual([ALL, []]);
  });

  test('still empties the log after its clock was set back, though no process lives as long as an outcome is kept', async () => {
    const w = world();
    await w.storage.forget(1e9);
    const ids = [];
    for (let life = 0; life < 4; life++) {
      const tm = w.start({ recoverEveryMs: 1000, keepOutcomesMs: 5000 });
      ids.push(await tm.run(BOTH, writeAll('x')));
      await w.clock.advance(2000);
      await w.after(0, tm.close());
    }
    expect(await w.storage.read(ids)).toEqual([undefined, undefined, 'commit', 'commit']);
  });

  test("is not needed to catch up with a log whose clock has run ahead of this process's", async () => {
    const w = world();
    const tm = w.start();
    await tm.ready();
    await w.storage.forget(1e9);
    expect((await w.after(0, tm.run(BOTH, writeAll('early')))).error.code).toBe('TX_ABORTED');
    await tm.run(BOTH, writeAll('x'));
    expect(w.rows).toEqual(ALL);
  });

  test('is waited for no longer than the caller likes, or than close', async () => {
    const w = world();
    const tm = w.start({ hookTimeoutMs: Infinity });
    w.faults['a.prepared'] = never;
    const patient = follow(tm.recover());
    expect((await w.after(10, tm.recover({ timeoutMs: 10 }))).error.code).toBe('TIMEOUT');
    expect((await w.after(0, tm.close())).state).toBe('resolved');
    expect(patient.error.code).toBe('CLOSED');
    expect(w.a.pool.stats().held).toBe(0);
  });
});

describe.each([
  ['lacks one of its participants', (w) => ({ participants: { a: w.participants.a } })],
  ['has another name', () => ({ name: 'other' })],
])('a finished commit, and a process that %s', (_, optionsIn) => {
  const HOUR = 3_600_000;
  async function finished(w) {
    const owner = w.start();
    const id = await owner.run(BOTH, writeAll('x'));
    await w.after(5000, owner.close());
    return { id, stranger: w.start({ ...optionsIn(w), keepOutcomesMs: 0 }) };
  }

  test('its record is kept, so a branch that comes back prepared is committed', async () => {
    const w = world();
    const { id, stranger } = await finished(w);
    w.b.prepared.set([...w.b.fates.keys()][0], w.b.rows.splice(0));
    await stranger.recover();
    const tm = w.start({ keepOutcomesMs: 0 });
    await tm.recover();
    expect(w.rows).toEqual(ALL);
    expect(await w.storage.read([id])).toEqual([undefined]);
  });

  test('its record is read again only each hour, and deleted after a week', async () => {
    const w = world();
    const forget = vi.spyOn(w.storage, 'forget');
    const { id, stranger } = await finished(w);
    for (const ms of [0, HOUR / 2, HOUR / 2, 166 * HOUR]) await w.clock.advance(ms).then(() => stranger.recover());
    expect(forget.mock.calls.map(([, , { after }]) => after > 0)).toEqual([false, true, false, false]);
    expect(await w.storage.read([id])).toEqual(['commit']);
    await w.clock.advance(HOUR);
    await stranger.recover();
    expect(await w.storage.read([id])).toEqual([undefined]);
  });
});

describe('a branch that was ended by hand against the decision', () => {
  test('is reported once, and listed until an operator forgets it', async () => {
    const w = world();
    const id = await crashIn(w, ['b.finish']);
    w.b.end(w.prepared[0], 'abort');
    const tm = w.start({ recoverEveryMs: 1000, keepOutcomesMs: 0 });
    const events = [];
    tm.on('heuristic', (event) => events.push(event));
    await w.clock.advance(10_000);
    expect(events).toEqual([{ id, decision: 'commit', participant: 'b' }]);
    expect(await tm.pending()).toMatchObject([
      { heuristic: true, branches: [{ state: 'committed' }, { state: 'aborted' }] },
    ]);
    await w.start().resolve(id, 'forget');
    expect(await tm.pending()).toEqual([]);
  });

  test('makes its own run reject', async () => {
    const w = world();
    const tm = w.start();
    tm.on('decided', () => w.a.end(w.prepared[0], 'abort'));
    await expect(tm.run(BOTH, writeAll('x'))).rejects.toMatchObject({ code: 'TX_HEURISTIC' });
    expect((await tm.recover()).unfinished).toMatchObject([{ heuristic: true }]);
    expect(tm.stats().totals.heuristic).toBe(1);
  });

  test('is found after a decision to abort too', async () => {
    const w = world();
    await crashIn(w, ['log.decide']);
    await w.clock.advance(1000);
    w.faults['b.finish'] = fail;
    await w.start().recover();
    w.b.end(w.prepared[0], 'commit');
    expect((await w.start().recover()).unfinished).toMatchObject([{ decision: 'abort', heuristic: true }]);
  });
});

describe('resolve', () => {
  test('aborts before the timeout, but will not commit what the log has not', async () => {
    const w = world();
    const id = await crashIn(w, ['log.decide']);
    const tm = w.start();
    await expect(tm.resolve(id, 'commit')).rejects.toThrow('no decision to commit');
    await expect(tm.resolve(id, 'forget')).rejects.toThrow('still has a prepared branch');
    expect(await tm.resolve(id, 'abort')).toEqual({ unfinished: [], unreachable: [] });
    expect([w.rows, w.prepared]).toEqual([NONE, []]);
    await expect(tm.resolve(id, 'commit')).rejects.toThrow('has decided to abort');
  });

  test('commits what the log has, and will not abort it', async () => {
    const w = world();
    const id = await crashIn(w, ['b.finish']);
    await expect(w.start().resolve(id, 'abort')).rejects.toThrow('has decided to commit');
    await w.start().resolve(id, 'commit');
    expect(w.rows).toEqual(ALL);
  });

  test('will not forget a commit while a participant that may still hold a branch cannot be asked', async () => {
    const w = world();
    const id = await crashIn(w, ['b.finish']);
    w.faults['b.prepared'] = fail;
    await expect(w.start().resolve(id, 'forget')).rejects.toMatchObject({ code: 'TX_REFUSED' });
  });

  test('will not forget a commit whose branch has yet to end, unless its server was replaced', async () => {
    const w = world();
    const id = await crashIn(w, ['b.finish']);
    await w.clock.advance(1000);
    w.faults['b.prepared'] = () => [];
    w.faults['b.outcome'] = fail;
    await expect(w.start().resolve(id, 'forget')).rejects.toMatchObject({ code: 'TX_REFUSED' });
    w.faults['b.outcome'] = () => Promise.reject(new LeaseholdError('UNSUPPORTED', 'another cluster'));
    await w.start().resolve(id, 'forget');
    expect(await w.storage.unfinished()).toEqual([]);
  });

  test('does not call a transaction aborted that the log no longer knows', async () => {
    const w = world();
    const tm = w.start({ keepOutcomesMs: 0 });
    const id = await tm.run(BOTH, writeAll('x'));
    await w.clock.advance(1000);
    await tm.recover();
    await expect(tm.resolve(id, 'abort')).rejects.toThrow('no longer knows');
  });
});
