import type { Field } from "./field_line.ts";
import { fieldList } from "./head.ts";

/** Fields that speak of one connection or one proxy (RFC 9110 §7.6.1, §11.7), and framing, which each hop writes anew. */
const NEVER_PASSED_ON = new Set([
  "connection",
  "proxy-connection",
  "keep-alive",
  "te",
  "upgrade",
  "proxy-authorization",
  "proxy-authenticate",
  "proxy-authentication-info",
  "transfer-encoding",
  "content-length",
  "host",
]);

/** The fields that are meant for the far end. For trailers, it is still the head that says which are not. */
export function endToEnd(fields: readonly Field[], headFields = fields): Field[] {
  if (fields.length === 0) return [];
  const named = new Set(fieldList(headFields, "connection"));
  return fields.filter(([name]) => !NEVER_PASSED_ON.has(name = name.toLowerCase()) && !named.has(name));
}

/** This hop's entry in `Via`, or nothing if `name` is withheld. */
export function viaFields(version: string, name: string | undefined): Field[] {
  return name === undefined ? [] : [["Via", `${version} ${name}`]];
}
