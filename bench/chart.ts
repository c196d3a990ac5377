import type { Metric, Suite } from './harness.js';
import { format, type Results, summarize } from './report.js';

const [WIDTH, LABELS, BARS, ROW] = [760, 230, 440, 20];

const text = (x: number, y: number, words: string, style = ''): string =>
  `<text x="${x.toFixed(0)}" y="${y}" ${style}>${words.replaceAll('&', '&amp;').replaceAll('<', '&lt;')}</text>`;

/** A bar for each contender's median of the first metric, with a whisker over its rounds. Each load has its own scale. */
export function chart(suite: Suite, results: Results): string {
  const metric = suite.metrics[0] as Metric;
  const parts = [
    text(12, 24, `${suite.title} (${metric.unit}, ${metric.better} is better)`, 'font-size="15" font-weight="bold"'),
  ];
  let y = 36;
  for (const [load, contenders] of Object.entries(results)) {
    const bars = Object.entries(contenders).flatMap(([name, rounds]) => {
      const summary = summarize(rounds, metric);
      return summary === undefined ? [] : [{ name, ...summary }];
    });
    if (bars.length === 0) continue;
    const x = (value: number): number => LABELS + (value / Math.max(...bars.map((bar) => bar.high), 1e-9)) * BARS;
    y += ROW;
    parts.push(text(12, y, load, 'font-weight="bold"'));
    for (const { name, median, low, high } of bars) {
      y += ROW;
      const fill = name.includes('leasehold') ? '#1f6feb' : '#afb8c1';
      parts.push(
        text(LABELS - 8, y, name, 'text-anchor="end"'),
        `<rect x="${LABELS}" y="${y - 12}" width="${(x(median) - LABELS).toFixed(0)}" height="15" fill="${fill}"/>`,
        `<path d="M${x(low).toFixed(0)} ${y - 4.5}H${x(high).toFixed(0)}" stroke="#1f2328"/>`,
        text(x(high) + 6, y, format(median)),
      );
    }
    y += 8;
  }
  const size = `width="${WIDTH}" height="${y + 10}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="12" fill="#1f2328">
<rect ${size} fill="#fff"/>
${parts.join('\n')}
</svg>
`;
}
