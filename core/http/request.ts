import { badRequest } from "../errors.ts";
import { parseTarget, type Target } from "../policy/target.ts";
import { decodeUtf8 } from "../text.ts";
import { type Framing, requestFraming } from "./body.ts";
import { fieldList, type RequestHead } from "./head.ts";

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

  const url = /^http:\/\/([^/?#]*)([^#]*)/i.exec(head.target);
  if (!url) {
    throw badRequest(
      /^[a-z][a-z\d+.-]*:\/\//i.test(head.target)
        ? "only http:// URLs are forwarded; use CONNECT for https:// and all else"
        : "this is a proxy, not a web server; use it like this: curl -x THIS_ADDRESS https://example.com",
    );
  }
  const [, authority, path] = url;
  return { head, target: parseTarget(decodeUtf8(authority), 80), path, framing: requestFraming(head) };
}

/** The options in `Connection`, and in `Proxy-Connection`, which older clients send in its place. */
export function connectionOptions(head: RequestHead): string[] {
  return [...fieldList(head.fields, "connection"), ...fieldList(head.fields, "proxy-connection")];
}
