#!/usr/bin/env node
import { command } from './command.js';

async function main(): Promise<void> {
  const { code, out, err } = await command(process.argv.slice(2));
  // The user's module may hold pools and servers open, so the process has to be ended, but not before its output is out.
  await Promise.all([
    new Promise((resolve) => process.stdout.on('error', resolve).write(out, resolve)),
    new Promise((resolve) => process.stderr.on('error', resolve).write(err, resolve)),
  ]);
  process.exit(code);
}

void main();
