import type { OutgoingHttpHeaders } from "node:http2";
import type { Field } from "../../core/http/field_line.ts";

/** node:http2 throws on a second field of these names. */
const ONLY_ONCE = new RegExp(
  "^(?:access-control-(?:allow-credentials|max-age|request-method)|age|authorization|content-(?!security|disposition).*|" +
    "date|dnt|etag|expires|from|if-.*|last-modified|location|max-forwards|range|referer|retry-after|tk|" +
    "upgrade-insecure-requests|user-agent|x-content-type-options)$",
);

export function fieldsOf(raw: string[]): Field[] {
  return Array.from({ length: raw.length / 2 }, (_, index) => [raw[2 * index], raw[2 * index + 1]]);
}

/** Lines stay apart where they can, as a comma would change what many of them mean. */
export function headersOf(fields: readonly Field[]): OutgoingHttpHeaders {
  const headers: Record<string, string[]> = Object.create(null);
  for (const [written, value] of fields) {
    const name = written.toLowerCase();
    // It belongs to HTTP/1's upgrade, and node:http2 throws on it.
    if (name === "http2-settings") continue;
    const values = headers[name] ??= [];
    if (values.length === 0 || !ONLY_ONCE.test(name)) values.push(value);
    else if (values[0] !== value || name === "content-encoding") values[0] += `, ${value}`;
  }
  return headers;
}
