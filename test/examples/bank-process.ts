import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdirSync, mkdtempSync, readdirSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, vi } from 'vitest';

const root = fileURLToPath(new URL('../..', import.meta.url));
export const until = (condition) => vi.waitUntil(condition, { timeout: 150_000, interval: 10 });

/** Every live process. */
function processes() {
  const { stdout } = spawnSync('ps', ['-A', '-ww', '-o', 'stat=,pid=,ppid=,pgid=,args='], { encoding: 'utf8' });
  const rows = stdout
    .trim()
    .split('\n')
    .map((line) => line.trim().split(/\s+/));
  return rows
    .filter(([state]) => !state.startsWith('Z'))
    .map(([, pid, parent, group, ...command]) => ({ pid, parent, group, command: command.join(' ') }));
}

/** Runs the example as the leader of a process group, as a shell does, with a temporary folder of its own. */
export function run(url = '') {
  const folder = mkdtempSync(join(tmpdir(), 'bank-'));
  chmodSync(folder, 0o777);
  // Without the loader's cache, each run would compile the library anew.
  const cache = `tsx-${process.geteuid()}`;
  mkdirSync(join(tmpdir(), cache), { recursive: true });
  symlinkSync(join(tmpdir(), cache), join(folder, cache));
  const child = spawn(process.execPath, ['--import', 'tsx', 'examples/bank/main.ts'], {
    cwd: root,
    env: { ...process.env, BANK_URL: url, TMPDIR: folder },
    detached: true,
  });
  onTestFinished(() => {
    child.kill('SIGKILL');
    rmSync(folder, { recursive: true, force: true });
  });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (chunk) => {
      output += chunk;
    });
  }
  // All but the loader's cache of compiled files.
  const files = () => readdirSync(folder).filter((name) => !name.startsWith('tsx-'));
  const ours = () => processes().filter(({ group, command }) => +group === child.pid || command.includes(folder));
  const ended = once(child, 'close');

  return {
    files,
    reaches: (text) => until(() => output.includes(text)),
    /** Ctrl-C. npm passes it on, so the program gets it twice. Gives the processes that were running. */
    interrupt() {
      const direct = ours();
      const running = processes().filter((p) => direct.some(({ pid }) => pid === p.pid || pid === p.parent));
      process.kill(-child.pid, 'SIGINT');
      child.kill('SIGINT');
      return running;
    },
    async result(running = []) {
      const [code] = await ended;
      const alive = processes().filter((p) => running.some(({ pid }) => pid === p.pid));
      // The loader's compiler ends by itself, a moment after its parent.
      const left = [...ours(), ...alive].filter(({ command }) => !command.includes('esbuild'));
      expect({ processes: left, files: files() }).toEqual({ processes: [], files: [] });
      return { code, output };
    },
  };
}
