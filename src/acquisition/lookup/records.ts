// How instances are written in a store. A record outlives its instance by one `ttlMs`, so that a watch can tell an
// instance that has expired or left from one whose record the store has lost.
import { LeaseholdError } from '../../core/errors.js';
import { invalid, type Rule } from '../../core/support/options.js';
import type { StoreRecord } from '../../release/store/store.js';
import { asciiJson, escapeKey } from '../../release/store/text.js';
import type { Attributes, Instance } from './types.js';

const FORMAT = 1;
export const LONGEST_ENDPOINT = 2048;
const LONGEST_ATTRIBUTES = 4096;
/** A tombstone has to outlast any write that is still on its way. */
const SHORTEST_TOMBSTONE_MS = 120_000;

/** A parsed record. That of a tombstone has no `instance`. */
export type InstanceRecord =
  | { readonly id: string; readonly instance: undefined }
  /** `leftMs` is 0 or less once the instance has expired. */
  | { readonly id: string; readonly instance: Instance; readonly ttlMs: number; readonly leftMs: number };

/** The prefix of the keys of exactly this name. No escaped name holds a space. */
export function prefixOf(name: string): string {
  return `${escapeKey(name)} `;
}

/** `revivals` is how often it came back after expiring. It changes the data, so that the store announces each time. */
export function liveRecord({ id, name, endpoint, attributes }: Instance, ttlMs: number, revivals: number): StoreRecord {
  const data = asciiJson({ v: FORMAT, name, endpoint, attributes, ttlMs, returns: revivals });
  return { key: prefixOf(name) + id, data, ttlMs: 2 * ttlMs };
}

/** The record of an instance that was released. It is final, so that a delayed write cannot bring the instance back. */
export function tombstone({ id, name }: Instance, ttlMs: number): StoreRecord {
  const data = asciiJson({ v: FORMAT, left: true });
  return { key: prefixOf(name) + id, data, ttlMs: Math.max(ttlMs, SHORTEST_TOMBSTONE_MS), final: true };
}

/** Throws `UNSUPPORTED` for a record that this version did not write. */
export function parseRecord({ key, data, ttlMs: storedMs }: StoreRecord): InstanceRecord {
  const id = key.slice(key.indexOf(' ') + 1);
  const { v, left, name, endpoint, attributes, ttlMs } = parseObject(data);
  if (v === FORMAT && left === true) return { id, instance: undefined };
  const valid = typeof name === 'string' && typeof endpoint === 'string' && attributesRule.test(attributes);
  if (v === FORMAT && valid && typeof ttlMs === 'number' && ttlMs > 0) {
    return {
      id,
      instance: makeInstance(id, name, endpoint, attributes as Attributes),
      ttlMs,
      leftMs: storedMs - ttlMs,
    };
  }
  const problem = Number(v) > FORMAT ? `has format ${v}, and this version reads ${FORMAT}. Upgrade` : 'is damaged';
  throw new LeaseholdError('UNSUPPORTED', `The record ${JSON.stringify(key)} ${problem}.`);
}

function parseObject(data: string): Record<string, unknown> {
  try {
    return Object(JSON.parse(data));
  } catch {
    return {};
  }
}

export function makeInstance(id: string, name: string, endpoint: string, attributes: Attributes): Instance {
  return Object.freeze({ id, name, endpoint, attributes: Object.freeze({ ...attributes }) });
}

export function matches({ attributes }: Instance, wanted: Attributes = {}): boolean {
  return Object.entries(wanted).every(([name, value]) => attributes[name] === value);
}

export function sameAttributes(a: Instance, b: Instance): boolean {
  return matches(a, b.attributes) && matches(b, a.attributes);
}

export const attributesRule: Rule = {
  allowed: 'a plain object',
  test: (v) => typeof v === 'object' && v !== null && [Object.prototype, null].includes(Object.getPrototypeOf(v)),
};

/** Refuses whatever would not come back from JSON as it went in. */
export function checkAttributes(owner: string, attributes: Attributes): void {
  if (!attributesRule.test(attributes)) throw invalid(owner, 'attributes', attributes, attributesRule.allowed);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === 'string' || typeof value === 'boolean' || Number.isFinite(value)) continue;
    throw invalid(owner, `the attribute ${JSON.stringify(name)}`, value, 'a string, a finite number or a boolean');
  }
  const { length } = JSON.stringify(attributes);
  if (length <= LONGEST_ATTRIBUTES) return;
  const message = `attributes have ${length} characters as JSON, but they must have at most ${LONGEST_ATTRIBUTES}.`;
  throw new LeaseholdError('INVALID_OPTION', `${owner}: ${message}`);
}
