// A PostgreSQL primary with a synchronous standby, at one address that always leads to the current primary.
//
//   const server = await startReplicated({ databases: ['orders'], settings: { synchronous_commit: 'local' } });
//   server.url; server.urlOf('orders'); await server.query('select 1')  // as with startPostgres
//   server.primary; server.standby          // the two servers themselves; they swap in a failover
//   await server.cutStandby();              // nothing more reaches the standby, and commits wait for it
//   await server.restoreStandby();          // it is synchronous again, and has caught up
//   await server.caughtUp();                // the standby has replayed all that was written so far
//   await server.failOver();                // SIGKILL for the primary; the standby takes over, alone
//   await server.addStandby();              // the old primary comes back as a copy of the new one
//   await server.kill(); await server.restart();  // the primary only
//
// The address and the replication link are proxies in this process, so they stall while its event loop is blocked.
import { setTimeout as sleep } from 'node:timers/promises';
import { baseBackup, writeInto } from '../../examples/support/postgres-backup.js';
import {
  databasesAt,
  type PostgresDatabases,
  type PostgresOptions,
  type PostgresServer,
  startPostgres,
} from '../../examples/support/postgres-server.js';
import type { Server } from '../../examples/support/sandbox.js';
import { startProxy } from './proxy.js';

export interface ReplicatedServer extends Server, PostgresDatabases {
  readonly primary: PostgresServer;
  /** It is down between `failOver` and `addStandby`. */
  readonly standby: PostgresServer;
  cutStandby(): Promise<void>;
  restoreStandby(): Promise<void>;
  caughtUp(): Promise<void>;
  failOver(): Promise<void>;
  addStandby(): Promise<void>;
}

async function until(what: string, server: PostgresServer, condition: string, values?: unknown[]): Promise<void> {
  const giveUpAt = performance.now() + 30_000;
  while (!(await server.query(`select ${condition} as met`, values))[0].met) {
    if (performance.now() > giveUpAt) throw new Error(`Gave up waiting until ${what}.`);
    await sleep(10);
  }
}

export async function startReplicated({
  databases,
  settings,
}: Pick<PostgresOptions, 'databases' | 'settings'> = {}): Promise<ReplicatedServer> {
  const { synchronous_standby_names: standbyNames = '*', ...rest } = settings ?? {};
  // Few SCRAM rounds, since each query of the helpers here logs in anew.
  const common = { wal_keep_size: '16MB', wal_retrieve_retry_interval: '20ms', scram_iterations: 1, ...rest };
  let primary = await startPostgres({ databases, settings: common, walSegmentMb: 1 });
  const { password } = new URL(primary.url);
  await primary.query(`alter role postgres password '${password}'`);
  const [address, link] = await Promise.all([startProxy(primary), startProxy(primary)]);
  // Without synchronous_standby_names, so that a standby takes commits as soon as it is promoted.
  const standbyFiles = {
    'standby.signal': '',
    'postgresql.auto.conf': `primary_conninfo = 'host=127.0.0.1 port=${link.port} user=postgres password=${password}'\n`,
  };
  let standby: PostgresServer;
  let killed = false;

  async function caughtUp() {
    // With synchronous_commit off, a commit is in the WAL only once something later has been flushed.
    const [{ lsn }] = await primary.query(`select pg_logical_emit_message(false, 'test', '', true) as lsn`);
    await until('the standby has caught up', standby, 'pg_last_wal_replay_lsn() >= $1', [lsn]);
  }

  async function synchronous() {
    const streaming = `exists (select from pg_stat_replication where state = 'streaming' and sync_state in ('sync', 'quorum'))`;
    await until('the standby is synchronous', primary, streaming);
    await caughtUp();
  }

  async function requireStandby() {
    await primary.query(`alter system set synchronous_standby_names = '${standbyNames}'`);
    await primary.query('select pg_reload_conf()');
    await synchronous();
    // It is the checkpointer that tells sessions to wait, once it has read the setting.
    await primary.query('checkpoint');
  }

  async function stop() {
    await Promise.all([address.stop(), link.stop(), primary.stop(), standby?.stop()]);
  }

  try {
    standby = await startPostgres({ copyOf: primary, settings: common, files: standbyFiles });
    await requireStandby();
  } catch (error) {
    await stop();
    throw error;
  }

  return {
    ...databasesAt(address.url),
    url: address.url,
    port: address.port,
    get primary() {
      return primary;
    },
    get standby() {
      return standby;
    },
    caughtUp,
    async cutStandby() {
      link.silence();
      link.cut();
      if (!killed) await until('the standby is missed', primary, 'not exists (select from pg_stat_replication)');
    },
    async restoreStandby() {
      link.resume();
      await synchronous();
    },
    async failOver() {
      killed = true;
      await primary.kill();
      link.silence();
      link.cut();
      await standby.query('select pg_promote(false)');
      await until('the standby is promoted', standby, 'not pg_is_in_recovery()');
      [primary, standby] = [standby, primary];
      killed = false;
      for (const proxy of [address, link]) proxy.redirect(primary.port);
    },
    async addStandby() {
      await standby.kill();
      link.cut();
      link.resume();
      await baseBackup(primary, standby.dataFolder);
      for (const [name, content] of Object.entries(standbyFiles)) await writeInto(standby.dataFolder, name, content);
      await standby.restart();
      await requireStandby();
    },
    kill() {
      killed = true;
      return primary.kill();
    },
    async restart() {
      await primary.restart();
      killed = false;
    },
    stop,
    [Symbol.asyncDispose]: stop,
  };
}
