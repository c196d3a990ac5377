import type { Connection, RowDataPacket } from 'mysql2/promise';

export const PRIVILEGE_NEEDED = 1227;

export const errnoOf = (error: unknown): unknown => (error as { errno?: unknown } | undefined)?.errno;

/** Text for use in SQL. Hex needs no escapes, whose meaning depends on `sql_mode` and the character set. */
export function quoteText(text: string): string {
  return /^[\w.-]*$/.test(text) ? `'${text}'` : hexText(text);
}

/** Text as a literal of its UTF-8 bytes, which the server does not convert. */
export const hexText = (text: string): string => `x'${Buffer.from(text).toString('hex')}'`;

/** Rows as arrays of ASCII text, whatever the user's own options do to rows. */
export async function readRows(connection: Connection, sql: string): Promise<(string | null)[][]> {
  const [rows] = await connection.query<RowDataPacket[][]>({
    sql,
    rowsAsArray: true,
    nestTables: false,
    // A character_set_results such as utf16 pads ASCII with zero bytes.
    typeCast: (field) => field.string('latin1')?.replaceAll('\0', '') ?? null,
  });
  return rows as unknown as (string | null)[][];
}

/** The values of a list of expressions. The limit overrides the session's `sql_select_limit`. */
export async function readRow(connection: Connection, expressions: string): Promise<(string | null)[]> {
  return (await readRows(connection, `select ${expressions} limit 1`))[0] ?? [];
}
