import { badRequest, ProxyError } from "../errors.ts";
import { parseTarget, type Target } from "../policy/target.ts";
import { decodeUtf8 } from "../text.ts";
import type { Field } from "./field_line.ts";
import { type Framing, requestFraming } from "./framing.ts";
import { fieldList, fieldValue, type RequestHead, type ResponseHead } from "./head.ts";

/** A request whose target and framing have been checked. */
export interface ProxyRequest {
  head: RequestHead;
  target: Target;
  /** The path and query of a plain HTTP request; `undefined` for CONNECT. */
  path?: string;
  framing: Framing;
  /** Why it cannot be passed on. It has a target, so the rules can still judge it. */
  obstacle?: ProxyError;
}

const DEFAULT_PORTS = new Map([["http", 80], ["ws", 80], ["https", 443], ["wss", 443], ["ftp", 21]]);

/** Only the request target says where a request goes; `Host` is never consulted (RFC 9112 §3.2.2). */
export function interpret(head: RequestHead): ProxyRequest {
  // CONNECT has no content, whatever its fields claim: what follows the head is tunnel data (RFC 9110 §9.3.6).
  if (head.method === "CONNECT") return { head, target: parseTarget(decodeUtf8(head.target)), framing: 0 };

  // wget and urllib leave a login in the URL. It is dropped: they also send it in `Authorization`.
  const [, scheme, authority, path] = /^([a-z][a-z\d+.-]*):\/\/(?:[^/?#\\]*@)?([^/?#]*)([^#]*)/i.exec(head.target) ??
    [];
  if (!scheme) {
    throw badRequest("this is a proxy, not a web server; use it like this: curl -x THIS_ADDRESS https://example.com");
  }
  const port = DEFAULT_PORTS.get(scheme.toLowerCase());
  if (!port) throw needsConnect();
  const target = parseTarget(decodeUtf8(authority), port);
  return { head, target, path, framing: requestFraming(head), obstacle: obstacleTo(head, scheme) };
}

function obstacleTo(head: RequestHead, scheme: string): ProxyError | undefined {
  if (scheme.toLowerCase() !== "http") return needsConnect();
  // An echo of the request would show the client an upstream's password.
  if (head.method.toUpperCase() === "TRACE") return notForwarded("TRACE is not forwarded");
  if (forwardsLeft(head) === 0) return notForwarded("Max-Forwards is used up, and this proxy has no options to tell");
}

function needsConnect(): ProxyError {
  return badRequest("only http:// URLs are forwarded; the client must use CONNECT for https:// and all else");
}

/** How many more proxies an OPTIONS request may pass, if it says (RFC 9110 §7.6.2). */
export function forwardsLeft({ method, fields }: { method: string; fields: readonly Field[] }): number | undefined {
  const value = method === "OPTIONS" && fieldValue(fields, "max-forwards") || "";
  return /^\d{1,9}$/.test(value) ? Number(value) : undefined;
}

function notForwarded(message: string): ProxyError {
  return new ProxyError("http_request_error", message, { status: 501 });
}

/** The options in `Connection`, and in `Proxy-Connection`, which older clients send in its place. */
export function connectionOptions(head: RequestHead | ResponseHead): string[] {
  return [...fieldList(head.fields, "connection"), ...fieldList(head.fields, "proxy-connection")];
}
