import type { Inspection } from '../lifecycle/coordinator/index.js';

function age(ms: number): string {
  const seconds = Math.floor(ms / 1000);
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172_800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86_400)} d`;
}

/** Names and servers' messages must not move the cursor or break a row. */
const printable = (text: string): string => text.replace(/\p{Cc}/gu, ' ');

/** A row for each branch, then a line for each problem. */
export function render(name: string, { unfinished, unreachable, underOtherNames, logMissing }: Inspection): string {
  const rows = [['TRANSACTION', 'AGE', 'DECISION', 'PARTICIPANT', 'BRANCH']];
  const notes = unreachable.map(({ participant, problem }) => `Could not ask ${participant}: ${problem}`);
  for (const { id, ageMs, decision, heuristic, branches } of unfinished) {
    for (const [index, { id: branch, participant = '?', state, problem }] of branches.entries()) {
      rows.push([...(index === 0 ? [id, age(ageMs), decision] : ['', '', '']), printable(participant), state]);
      if (problem && !unreachable.some((one) => one.participant === participant)) notes.push(`${branch}: ${problem}`);
    }
    if (heuristic) notes.push(`${id} is not atomic. Repair its data, then resolve it with forget.`);
    if (decision === 'foreign') notes.push(`${id} was begun with another log. Recover it with that one.`);
  }
  if (logMissing) notes.push('There is no log where the config points, and none was created. Is it the right place?');
  if (underOtherNames && unfinished.length === 0) {
    const count = `${underOtherNames} unfinished transaction${underOtherNames === 1 ? '' : 's'}`;
    notes.push(`Coordinators with other names have ${count} here. Is the name ${JSON.stringify(name)} right?`);
  }
  const width = (column: number): number => rows.reduce((most, row) => Math.max(most, row[column]?.length ?? 0), 0);
  const widths = [0, 1, 2, 3].map(width);
  const table = rows.map((row) => row.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join('  '));
  const where = unreachable.length > 0 ? ' on those that answered' : '';
  const empty = printable(`Coordinator ${JSON.stringify(name)} has nothing unfinished${where}.`);
  const lines = [
    ...(unfinished.length > 0 ? table : [empty]),
    ...(notes.length > 0 ? ['', ...notes.map(printable)] : []),
  ];
  return `${lines.join('\n')}\n`;
}
