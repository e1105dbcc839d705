import { checkedField, type Field, malformedRequest } from "../../http/field_line.ts";
import { fieldValue, MAX_FIELDS, MAX_HEAD_BYTES, type RequestHead, requestTooLarge } from "../../http/head.ts";

/**
 * The HTTP/1.1 head that says the same as a stream's fields (RFC 9113 §8.3). All is checked again, whatever the framing
 * library did: these bytes go on to an origin for which a line end or a second length would begin another request.
 */
export function headOf(received: readonly Field[]): RequestHead {
  if (received.length > MAX_FIELDS) throw requestTooLarge(`has more than ${MAX_FIELDS} header fields`);
  if (received.reduce((sum, [name, value]) => sum + name.length + value.length + 4, 0) > MAX_HEAD_BYTES) {
    throw requestTooLarge(`has a head of more than ${MAX_HEAD_BYTES} bytes`);
  }
  const pseudo = new Map<string, string>();
  const fields: Field[] = [];
  const cookies: string[] = [];
  for (const [name, value] of received) {
    if (pseudo.has(name) || name === "transfer-encoding") throw malformedRequest("has a field that HTTP/2 forbids");
    if (name.startsWith(":")) pseudo.set(name, value);
    else if (name === "cookie") cookies.push(value);
    else fields.push(checkedField(name, value));
  }
  if (cookies.length > 0) fields.push(checkedField("cookie", cookies.join("; ")));

  const method = pseudo.get(":method") ?? "";
  const authority = pseudo.get(":authority") ?? fieldValue(fields, "host") ?? "";
  if (!/^[\w!#$%&'*+.^`|~-]{1,32}$/.test(method)) throw malformedRequest("has no valid :method");
  if (!/^[^\s/?#@]+$/.test(authority)) throw malformedRequest("has no valid :authority");
  if (method === "CONNECT") {
    if (pseudo.has(":path") || pseudo.has(":protocol")) {
      throw malformedRequest("is a CONNECT with a :path or :protocol");
    }
    return { method, target: authority, version: "1.1", fields };
  }
  const scheme = pseudo.get(":scheme") ?? "";
  const path = method === "OPTIONS" && pseudo.get(":path") === "*" ? "" : pseudo.get(":path") || "?";
  if (!/^[a-z]+$/i.test(scheme) || !/^(?:\/[\x21-\x7e\x80-\xff]*)?$/.test(path)) {
    throw malformedRequest("has no valid :scheme and :path");
  }
  return { method, target: `${scheme}://${authority}${path}`, version: "1.1", fields };
}
