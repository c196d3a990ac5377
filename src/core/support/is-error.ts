const ERROR_TAGS = ['[object Error]', '[object DOMException]'];

/** Use this for `instanceof Error`, which under Jest is false for the errors that Node itself makes. */
export function isError(value: unknown): value is Error {
  return value instanceof Error || ERROR_TAGS.includes(Object.prototype.toString.call(value));
}
