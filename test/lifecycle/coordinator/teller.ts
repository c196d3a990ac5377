// A process that makes transfers for bank.ts, and springs a trap on itself at a chosen step of the protocol.
import { coordinator } from 'leasehold';
import { connectTo, logFor, poolFor, silent } from './servers.js';

const { routes, log: where, sharedPool, max, hookTimeoutMs, withoutDecisionWrite } = JSON.parse(process.argv[2]);
const tell = (message) => process.send(message);

let trap: {
  step: string;
  when: string;
  nth: number;
  action: string;
  calls: number;
  sprung: Promise<void>;
  done(): void;
};
let carryOn = () => {};

async function spring({ action, done }) {
  tell({ sprung: true });
  if (action === 'wait') await new Promise<void>((resolve) => (carryOn = resolve));
  else process.kill(process.pid, action);
  done();
}

/** Calls after the nth are held back until the trap has sprung, so that it catches a phase half done. */
async function at(step, call) {
  const armed = trap;
  if (armed?.step !== step) return call();
  const nth = ++armed.calls;
  if (nth > armed.nth) await armed.sprung;
  if (nth !== armed.nth) return call();
  if (armed.when === 'before') await spring(armed);
  if (armed.when === 'during') setImmediate(spring, armed);
  return call().finally(() => armed.when === 'after' && spring(armed));
}

/** `target` with some of its methods replaced. All else is passed on, and a method that it lacks stays missing. */
function overriding(target, methods) {
  return new Proxy(target, {
    get(_, key) {
      const value = target[key];
      if (typeof value !== 'function') return value;
      return Object.hasOwn(methods, key) ? methods[key] : value.bind(target);
    },
  });
}

function trapped(participant) {
  return overriding(participant, {
    async begin(...args) {
      const branch = await at('begin', () => participant.begin(...args));
      return overriding(branch, {
        prepare: (...args) => at('prepare', () => branch.prepare(...args)),
        commit: (...args) => at('commit', () => branch.commit(...args)),
      });
    },
    finish: (value, id, decision, ...rest) => at(decision, () => participant.finish(value, id, decision, ...rest)),
  });
}

const databases = Object.fromEntries(Object.keys(routes).map((name) => [name, connectTo(routes[name], { max })]));

async function openLog() {
  if (where.folder) return (await import('leasehold/file')).fileLog(where.folder);
  const { url, direct = url } = routes[where.beside];
  return logFor(url, sharedPool ? databases[where.beside].forLog : poolFor(direct, { max: 2 }));
}

const log = await openLog();
const decide = withoutDecisionWrite ? async (records) => records.map((record) => record.decision) : log.decide;
const proposesCommit = ([{ decision, deadline }]) => decision === 'commit' && deadline > 0;

const bank = coordinator({
  name: 'bank',
  log: {
    ...log,
    decide: (records, call) => at(proposesCommit(records) ? 'decide' : 'recover', () => decide(records, call)),
    finish: (ids, call) => at('note', () => log.finish(ids, call)),
  },
  participants: Object.fromEntries(Object.keys(routes).map((name) => [name, trapped(databases[name].participant)])),
  recoverEveryMs: 500,
  hookTimeoutMs,
  logger: silent,
});

/** The one place that knows how a transaction is run. `work` gets its id, and a function that sends SQL to a party. */
function transact({ parties }, timeoutMs, work) {
  return bank.run(parties, (clients, { id }) => work(id, (name, sql) => clients[name].query(sql)), { timeoutMs });
}

/** The first party pays each of the others. A party on its own moves the money between two of its accounts. */
async function transfer({ round, parties, asTenant }, { key, account, amount }, query) {
  const book = async (name, change) => {
    if (asTenant && name !== 'west') {
      const [{ current_user: role }] = (await query(name, 'select current_user')).rows;
      if (role === 'tenant') tell({ key, inheritedRole: true });
      await query(name, 'set local role tenant');
    }
    await query(name, `update accounts set balance = balance + ${change} where id = ${account}`);
    await query(name, `insert into ledger values (${round}, '${key}', ${change})`);
  };
  const [payer, ...payees] = parties;
  await book(payer, -amount * Math.max(payees.length, 1));
  await at('work', async () => {
    for (const name of payees) await book(name, amount);
    if (payees.length === 0)
      await query(payer, `update accounts set balance = balance + ${amount} where id = ${account + 5}`);
  });
}

let halted = false;

async function transfers(order, lane) {
  let { timeoutMs } = order;
  for (let n = 0; !halted; n++) {
    const key = `${order.round}-${lane}-${n}`;
    let id: string | undefined;
    const work = (given, query) => {
      id = given;
      tell({ key, id });
      return transfer(order, { key, account: order.hotRow ? 0 : (lane + n) % 5, amount: 1 + n }, query);
    };
    const result = await transact(order, timeoutMs, work).then(
      () => 'committed',
      (error) => (/^TX_(IN_DOUBT|HEURISTIC)$/.test(error.code) ? error.code : 'aborted'),
    );
    tell({ key, result });
    if (result === 'committed') continue;
    // The process that ran a transaction may know more of it than the log does.
    if (order.watched && id)
      bank.outcome(id).then(
        (answer) => tell({ key, answer }),
        () => {},
      );
    // A loaded machine must still get as far as the trap.
    timeoutMs = Math.min(timeoutMs * 1.5, 5000);
  }
}

process.on('message', async (message) => {
  if (message === 'carry on') carryOn();
  else if (message === 'halt') halted = true;
  else {
    halted = false;
    trap = message.trap && { ...message.trap, calls: 0 };
    if (trap) trap.sprung = new Promise((resolve) => (trap.done = resolve));
    await Promise.all(Array.from({ length: message.lanes }, (_, lane) => transfers(message, lane)));
    tell({ idle: true });
  }
});
process.on('disconnect', () => process.exit());
await bank.ready({ timeoutMs: 30_000 }).catch(() => {});
tell({ idle: true });
