import { isError } from './is-error.js';

// Each pattern stops where its next match could begin, or a long message full of URLs would take quadratic time.
const BETWEEN_WORDS = /(\s+|(?<!\\)")/;
const BEFORE_PASSWORD = /:\/\/[^:/]*:/;
const PASSWORD_WITH_SPACES = /(:\/\/[^\s:/]*:)[^/@\n"]*@/g;
// MySQL's "(using password: NO)" is a clue, and no password.
const NAMED_PASSWORD = /((?:password|passwd|pwd)["']?[ \t]*[=:][ \t]*)(?!(?:YES|NO)\))("[^"]*"|'[^']*'|[^\s&;,)]+)/gi;

/** A password that was not escaped may hold any character, so it reaches to the last @ of the word. */
function redactUrl(word: string): string {
  const before = BEFORE_PASSWORD.exec(word);
  const [start, end] = [before ? before.index + before[0].length : Infinity, word.lastIndexOf('@')];
  return end >= start ? `${word.slice(0, start)}***${word.slice(end)}` : word;
}

/** Hides passwords in connection URLs and in `password=…` settings. */
export function redact(text: string): string {
  const words = text.includes('://') ? text.split(BETWEEN_WORDS).map(redactUrl).join('') : text;
  return words.replace(PASSWORD_WITH_SPACES, '$1***@').replace(NAMED_PASSWORD, '$1***');
}

/** One line, safe to show, about anything that was thrown. */
export function describe(error: unknown): string {
  try {
    if (!isError(error)) return redact(String(error));
    // Node reports a refused connection to a host with several addresses as an AggregateError without a message.
    const { errors } = error as Partial<AggregateError>;
    const inner = !error.message && Array.isArray(errors) ? errors.map(describe).join('; ') : '';
    return redact(error.message || inner || error.name);
  } catch {
    return 'an unprintable value';
  }
}
