import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { chart } from './chart.js';
import { runInTurns, type Suite } from './harness.js';
import { type Results, report } from './report.js';

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    quick: { type: 'boolean' },
    charts: { type: 'boolean' },
    rounds: { type: 'string' },
    traces: { type: 'string' },
  },
});
const folder = new URL('./suites/', import.meta.url);
const known = readdirSync(folder).flatMap((file) => (file.endsWith('.ts') ? file.slice(0, -3) : []));
const unknown = positionals.find((name) => !known.includes(name));
if (unknown !== undefined) {
  console.error(`There is no suite "${unknown}". Choose from ${known.join(', ')}.`);
  process.exit(2);
}
if (flags.rounds !== undefined && !/^[1-9]\d*$/.test(flags.rounds)) {
  console.error(`--rounds is "${flags.rounds}", but it must be a whole number, 1 or more.`);
  process.exit(2);
}

/** Rounds are the outer loop, and each starts with another contender, so that drift of the machine hits all alike. */
async function measure(name: string, file: string, suite: Suite, setting: unknown): Promise<Results> {
  const contenders = Object.keys(suite.contenders);
  const rounds = flags.quick ? 1 : Number(flags.rounds ?? suite.rounds ?? 5);
  const results: Results = {};
  for (const load of suite.loads) results[load] = Object.fromEntries(contenders.map((contender) => [contender, []]));
  for (let round = 0; round < rounds; round++) {
    if (!process.stderr.isTTY) console.error(`${name}: round ${round + 1} of ${rounds}`);
    const first = round % contenders.length;
    for (const load of suite.loads) {
      if (process.stderr.isTTY) process.stderr.write(`\x1b[2K${name} ${round + 1}/${rounds}: ${load}\r`);
      const order = [...contenders.slice(first), ...contenders.slice(0, first)];
      const scale = flags.quick ? 0.3 : 1;
      const figures = await runInTurns(order.map((contender) => ({ file, contender, load, setting, scale })));
      for (const [index, contender] of order.entries()) results[load]?.[contender]?.push(figures[index] ?? {});
    }
  }
  if (process.stderr.isTTY) process.stderr.write('\x1b[2K');
  return results;
}

console.log(`Node ${process.version} on ${cpus().length} × ${cpus()[0]?.model}\n`);
for (const name of positionals.length > 0 ? positionals : known) {
  const file = new URL(`${name}.ts`, folder).href;
  const { suite }: { suite: Suite } = await import(file);
  const prepared = await suite.setUp?.({ traces: flags.traces });
  if (typeof prepared === 'string') {
    console.log(`## ${suite.title}\n\nSkipped: ${prepared}\n`);
    continue;
  }
  try {
    const results = await measure(name, file, suite, prepared?.setting);
    console.log(`${report(suite, results)}\n`);
    if (!flags.charts) continue;
    mkdirSync(new URL('../docs/charts', import.meta.url), { recursive: true });
    writeFileSync(new URL(`../docs/charts/${name}.svg`, import.meta.url), chart(suite, results));
  } finally {
    await prepared?.stop?.();
  }
}
