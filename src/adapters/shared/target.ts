import { LeaseholdError } from '../../core/errors.js';
import { invalid } from '../../core/support/options.js';

/** What a driver accepts as the place to connect to. */
export interface TargetRules {
  /** The recipe's name, for messages. */
  name: string;
  /** URL schemes, the usual one first. */
  schemes: readonly string[];
  /** Whether a string may also be the path of a Unix socket. */
  takesPath: boolean;
  /** The field of the config that holds a URL. */
  urlField?: string;
  /** Options of the driver's own pool, which a single connection would silently ignore. */
  poolOptions?: readonly string[];
}

/** By recipe, the driver's options under which a closed connection would go on working, and why. */
const UNSAFE_OPTIONS: Record<string, Record<string, string>> = {
  postgres: {
    pipeline: 'the server runs and commits statements already sent, even after their connection is taken away',
  },
};

/** Throws `INVALID_OPTION` for a URL or config that is unsafe, bound to fail, or would reach the default server. */
export function checkTarget(rules: TargetRules, target: unknown): void {
  const { name, urlField, poolOptions = [] } = rules;
  if (typeof target === 'string') {
    checkUrl(rules, target);
    return;
  }
  if (typeof target !== 'object' || !target || [Array, URL, Promise].some((kind) => target instanceof kind)) {
    throw invalid(name, 'the first argument', target, "a URL string or the driver's config object");
  }
  const config = target as Record<string, unknown>;
  if (urlField !== undefined && urlField in config && (config[urlField] || !config.host)) {
    const url = config[urlField];
    if (typeof url !== 'string') throw invalid(name, urlField, url, 'a URL string');
    checkUrl(rules, url);
  }
  for (const [option, reason] of Object.entries(UNSAFE_OPTIONS[name] ?? {})) {
    if (config[option]) throw invalid(name, option, config[option], `off: ${reason}`);
  }
  const misplaced = poolOptions.find((option) => config[option] !== undefined);
  if (misplaced !== undefined) {
    throw invalid(name, misplaced, config[misplaced], `left out: give pool options to pool(${name}(…), options)`);
  }
}

/** Never quotes the URL: in a malformed one there is no telling where the password is. */
function checkUrl({ name, schemes, takesPath }: TargetRules, text: string): void {
  if (takesPath && /^\/(?!\/)/.test(text)) return;
  if (isWellFormed(text, schemes)) return;
  throw new LeaseholdError(
    'INVALID_OPTION',
    `${name}: the URL is ${text === '' ? 'empty' : 'malformed'}. It must begin with ${schemes[0]}:// and have any ` +
      'of / ? # @ % in its user name or password percent-encoded, as by encodeURIComponent.',
  );
}

function isWellFormed(text: string, schemes: readonly string[]): boolean {
  // pg takes a login without a host, for a socket that is named in the query.
  const complete = text.replace(/@\/(?=[^@]*\?)/, '@localhost/');
  if (!URL.canParse(complete)) return false;
  const url = new URL(complete);
  const scheme = url.protocol.slice(0, -1);
  // An @ past the host means that a character in the password ended the login early. The rest of the password
  // would be taken for a port or a database name, and be quoted in the error about that.
  const strayAt = [url.pathname, url.hash, ...url.searchParams.keys()].some((part) => part.includes('@'));
  return schemes.includes(scheme) && text.startsWith('/', scheme.length + 1) && !strayAt;
}
