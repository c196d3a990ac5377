// The parent of one throwaway server, started by sandbox.ts. It is a process of its own so that it can
// stop the server and delete the folder even when the program that wanted them was killed with SIGKILL.
import { spawn, spawnSync } from 'node:child_process';
import { openSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';

const [folder, stopSignal] = process.argv.slice(2);
let server;
let ended = Promise.resolve();
let leaving = false;

function start({ file, args, account, env }) {
  const log = openSync(join(folder, 'log'), 'w');
  const options = { ...account, cwd: folder, env: { ...process.env, ...env }, detached: true };
  // The server's children inherit the fourth descriptor, so 'close' comes only when the last of them is gone.
  server = spawn(file, args, { ...options, stdio: ['ignore', log, log, 'pipe'] });
  server.stdio[3]?.resume();
  let failure;
  server.on('error', (error) => {
    failure = error.message;
  });
  ended = new Promise((resolve) => {
    server.on('close', (code) => {
      server = undefined;
      if (process.connected) process.send({ code, failure }, () => {});
      resolve();
    });
  });
}

function signal(pid, name) {
  try {
    process.kill(pid, name);
  } catch {
    // It has ended already.
  }
}

/** PostgreSQL's backends leave their parent's process group, so they have to be found one by one. */
function childrenOf(pid) {
  let list;
  try {
    list = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8');
  } catch {
    list = spawnSync('pgrep', ['-P', String(pid)], { encoding: 'utf8' }).stdout ?? '';
  }
  return list.split(/\s+/).filter(Boolean).map(Number);
}

function kill() {
  if (!server?.pid) return;
  signal(server.pid, 'SIGSTOP');
  for (const pid of [...childrenOf(server.pid), -server.pid, server.pid]) signal(pid, 'SIGKILL');
}

/** A PostgreSQL that was killed leaves a shared memory segment, whose id is in its lock file. */
function removeSharedMemory() {
  try {
    const id = readFileSync(join(folder, 'data', 'postmaster.pid'), 'utf8')
      .split('\n')[6]
      .trim()
      .split(/\s+/)[1];
    if (id) spawnSync('ipcrm', ['-m', id]);
  } catch {
    // It shut down in order, or is another kind of server.
  }
}

async function leave() {
  if (leaving) return;
  leaving = true;
  if (server?.pid) signal(process.platform === 'win32' ? server.pid : -server.pid, stopSignal);
  setTimeout(kill, 3000);
  await ended;
  removeSharedMemory();
  rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
  process.exit();
}

process.on('message', (message) => {
  if (message === 'kill') kill();
  else if (!leaving) start(message);
});
for (const event of ['disconnect', 'SIGTERM', 'SIGINT', 'SIGHUP']) process.on(event, leave);
if (!process.connected) await leave();
