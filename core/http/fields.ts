import type { Framing } from "./body.ts";
import { type Field, fieldList, fieldValue, type Version } from "./head.ts";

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
  const named = new Set(fieldList(headFields, "connection"));
  return fields.filter(([name]) => !NEVER_PASSED_ON.has(name.toLowerCase()) && !named.has(name.toLowerCase()));
}

/** The field that declares `framing`. A message without a body keeps the length it came with, as a HEAD reply must. */
export function framingFields(framing: Framing, received: readonly Field[]): Field[] {
  if (framing === "chunked") return [["Transfer-Encoding", "chunked"]];
  if (framing === "close") return [];
  const length = framing === 0 ? /^\d+/.exec(fieldValue(received, "content-length") ?? "")?.[0] : String(framing);
  return length === undefined ? [] : [["Content-Length", length]];
}

/** This hop's entry in `Via`, or nothing if `name` is withheld. */
export function viaFields(version: Version, name: string | undefined): Field[] {
  return name === undefined ? [] : [["Via", `${version} ${name}`]];
}
