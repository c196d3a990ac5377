// A participant and a log on simulated servers. They promise what the real adapters do, and no more.
import { pool, resource } from 'leasehold';

const ENDED = { commit: 'committed', abort: 'aborted' };

/** `has(name)` says whether a safeguard is in place. See safeguards.ts. */
export function simulatedParticipant(process, server, has) {
  const { kind } = server;
  const { history } = process.cluster;
  const open = () => process.connect(server);
  const close = (connection) => {
    connection.closed = true;
  };
  const resourcePool = pool(resource({ open, close }), { max: 3, clock: process.clock, logger: process.logger });
  const send = (connection, method, how, request) =>
    process.send({ name: `${server.name}.${method}`, server, connection, request, ...how });
  /** A server ends a session only after it has read what was sent on it. */
  const sessionOf = (id) => {
    const connection = server.sessions.get(id);
    return connection && (!connection.closed || connection.inFlight > 0) ? connection : undefined;
  };
  const noteCommit = (id) => history.seenCommitted.add(id);
  const receiptOf = (id) => (kind.traces ? id : undefined);

  function branch(connection, id) {
    const rows = [];
    const store = (state) => server.set(id, { id, state, rows: [...rows] });
    const prepare = () => {
      store('prepared');
      return 'prepared';
    };
    const commit = () => {
      const how = { writes: true, waits: () => has('commit waits'), answered: () => noteCommit(id) };
      return send(connection, 'commit', how, () => store('committed'));
    };
    return {
      client: { write: (row) => rows.push(row) },
      receipt: receiptOf(id),
      prepare: () => send(connection, 'prepare', { writes: true, waits: () => has('prepare waits') }, prepare),
      commit: kind.onePhase ? commit : undefined,
      rollback: () => send(connection, 'rollback', {}, () => server.get(id) ?? server.sessions.delete(id)),
    };
  }

  function finish(connection, id, decision) {
    const how = {
      writes: true,
      waits: (answer) => answer !== 'busy' && has(answer === 'done' ? 'finish waits' : 'missing waits'),
      answered: (answer) => answer === 'done' && decision === 'commit' && noteCommit(id),
    };
    return send(connection, 'finish', how, () => {
      const found = server.get(id);
      if (found?.state !== 'prepared') return 'missing';
      if (kind.attaches && (sessionOf(id) ?? connection) !== connection) return 'busy';
      server.set(id, { ...found, state: ENDED[decision] });
      return 'done';
    });
  }

  function outcome(connection, id) {
    const how = { waits: () => has('outcome waits'), answered: (answer) => answer === 'committed' && noteCommit(id) };
    return send(connection, 'outcome', how, () => {
      const state = server.get(id)?.state;
      if (state === 'prepared' || (state === undefined && sessionOf(id))) throw new Error('still in progress');
      return state ?? (has('a lost branch is aborted') ? 'aborted' : 'unknown');
    });
  }

  return {
    resource: resourcePool,
    finish,
    outcome: kind.traces ? outcome : undefined,
    begin: (connection, id) =>
      send(connection, 'begin', {}, () => {
        server.sessions.set(id, connection);
        return branch(connection, id);
      }),
    prepared(connection) {
      const listing = { at: history.tick(), ids: undefined };
      process.listings[server.name] = listing;
      const answered = (branches) => {
        listing.ids = branches.map(({ id }) => id);
      };
      return send(connection, 'prepared', { answered }, () =>
        server.select(({ state }) => state === 'prepared').map(({ id }) => ({ id, receipt: receiptOf(id) })),
      );
    },
  };
}

/** The process reads the log's clock `skewMs` wrong. */
export function simulatedLog(process, server, has, skewMs) {
  const { clock, history } = process.cluster;
  const send = (method, how, request) =>
    process.send({ name: `log.${method}`, server, connection: process.connect(server), request, ...how });
  const fence = () => server.get('fence') ?? 0;

  return {
    open: () => send('open', {}, () => ({ identity: 'log', now: clock.now() + skewMs, fence: fence() })),
    read: (ids) => send('read', {}, () => ids.map((id) => server.get(id)?.record.decision)),
    unfinished: () => send('unfinished', {}, () => server.select((one) => one.unfinished).map((one) => one.record)),

    decide(records) {
      const answered = (answers) => {
        for (const [n, { id }] of records.entries()) if (answers[n] === 'commit') history.decidedCommit.add(id);
      };
      const writes = records.some(({ deadline }) => deadline > 0);
      return send('decide', { writes, waits: () => has('decide waits'), answered }, () =>
        records.map((record) => {
          if (!server.get(record.id) && record.deadline > 0 && record.deadline > fence()) {
            server.set(record.id, { record, unfinished: true });
          }
          return server.get(record.id)?.record.decision;
        }),
      );
    },

    finish: (ids) =>
      send('finish', { writes: true }, () => {
        for (const id of ids) if (server.get(id)?.unfinished) server.set(id, { record: server.get(id).record });
      }),

    forget(upTo) {
      const listings = { ...process.listings };
      return send('forget', { writes: true, waits: () => true }, () => {
        if (upTo > fence()) server.set('fence', upTo);
        for (const { record } of server.select((one) => one.record?.deadline <= upTo && !one.unfinished)) {
          server.set(record.id, undefined);
          history.deletions.set(record.id, listings);
        }
      });
    },
  };
}
