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
}

/** Only the request target says where a request goes; `Host` is never consulted (RFC 9112 §3.2.2). */
export function interpret(head: RequestHead): ProxyRequest {
  // CONNECT has no content, whatever its fields claim: what follows the head is tunnel data (RFC 9110 §9.3.6).
  if (head.method === "CONNECT") return { head, target: parseTarget(decodeUtf8(head.target)), framing: 0 };

  // wget and urllib leave a login in the URL. It is dropped: they also send it in `Authorization`.
  const url = /^http:\/\/(?:[^/?#\\]*@)?([^/?#]*)([^#]*)/i.exec(head.target);
  if (!url) {
    throw badRequest(
      /^[a-z][a-z\d+.-]*:\/\//i.test(head.target)
        ? "only http:// URLs are forwarded; use CONNECT for https:// and all else"
        : "this is a proxy, not a web server; use it like this: curl -x THIS_ADDRESS https://example.com",
    );
  }
  // An echo of the request would show the client an upstream's password.
  if (head.method.toUpperCase() === "TRACE") throw notForwarded("TRACE is not forwarded");
  if (forwardsLeft(head) === 0) throw notForwarded("Max-Forwards is used up, and this proxy has no options to tell");
  const [, authority, path] = url;
  return { head, target: parseTarget(decodeUtf8(authority), 80), path, framing: requestFraming(head) };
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
