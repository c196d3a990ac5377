// The lengths are bounded, or a long message full of URLs would take quadratic time.
const URL_PASSWORD = /(:\/\/[^\s:/]{0,256}:)(?:[^\s"]{0,256}|[^/@\n"]{0,64})@/g;
const NAMED_PASSWORD = /((?:password|passwd|pwd)["']?[ \t]*[=:][ \t]*)("[^"]{0,256}"|'[^']{0,256}'|[^\s&;,)]+)/gi;

/** Hides passwords in connection URLs and in `password=…` settings. */
export function redact(text: string): string {
  return text.replace(URL_PASSWORD, '$1***@').replace(NAMED_PASSWORD, '$1***');
}

/** One line, safe to show, about anything that was thrown. */
export function describe(error: unknown): string {
  try {
    if (!(error instanceof Error)) return redact(String(error));
    // Node reports a refused connection to a host with several addresses as an AggregateError without a message.
    const inner = error instanceof AggregateError ? error.errors.map(describe).join('; ') : '';
    return redact(error.message || inner || error.name);
  } catch {
    return 'an unprintable value';
  }
}
