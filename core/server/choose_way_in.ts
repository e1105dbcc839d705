import type { WayIn } from "../inbound/connection.ts";
import { requestStart, serveHttp1 } from "../inbound/http1/serve.ts";
import { serveHttp2 } from "../inbound/http2/serve.ts";
import { serveSocks5 } from "../inbound/socks5.ts";
import type { Parser } from "../io/parser.ts";
import type { Settings } from "../options/settings.ts";
import { VERSION as SOCKS5 } from "../outbound/socks.ts";
import { concat, toBytes } from "../text.ts";

/** How HTTP/2's preface begins, also after ALPN. No HTTP/1 method is called that (RFC 9113 §11.1). */
const HTTP2 = toBytes("PRI ");

/** Tells the ways in apart by a connection's first bytes, and leaves those to be read again. */
export function wayInParser({ socks, http2 }: Settings): Parser<WayIn> {
  let held: Uint8Array | undefined;
  return (chunk) => {
    const rest = held ? concat([held, chunk]) : requestStart(chunk)?.rest;
    if (!rest) return undefined;
    if (socks && rest[0] === SOCKS5) return { value: serveSocks5, rest };
    if (!http2 || HTTP2.some((byte, index) => index < rest.length && byte !== rest[index])) {
      return { value: serveHttp1, rest };
    }
    held = rest;
    return rest.length < HTTP2.length ? undefined : { value: serveHttp2, rest };
  };
}
