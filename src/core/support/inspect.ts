/** The method that `console.log` and `util.inspect` call. */
export const INSPECT: unique symbol = Symbol.for('nodejs.util.inspect.custom');

interface InspectOptions {
  depth: number | null;
  stylize(text: string, style: string): string;
}

/** What Node passes to that method. */
export type InspectArguments = [
  depth: number | null,
  options: InspectOptions,
  inspect: (value: unknown, options: InspectOptions) => string,
];

/** `title { fields }`, in the caller's colours and within its depth. */
export function summary(title: string, fields: object, [depth, options, inspect]: InspectArguments): string {
  if (depth !== null && depth < 0) return options.stylize(`[${title}]`, 'special');
  return `${title} ${inspect(fields, { ...options, depth })}`;
}

const CURRENT_COUNTS = ['state', 'size', 'max', 'idle', 'held', 'holders', 'waiting', 'running', 'pending'];

/** The part of a strategy's `stats()` that says how it stands now, without the totals. All of it if there is no such part. */
export function currentCounts(stats: object): object {
  const current = Object.entries(stats).filter(([name]) => CURRENT_COUNTS.includes(name));
  return current.length > 0 ? Object.fromEntries(current) : stats;
}
