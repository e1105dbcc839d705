import { ignore, type ProxyError } from "../errors.ts";
import type { Channel } from "../io/channel.ts";
import { concat, printable, shorten, utf8 } from "../text.ts";
import type { Field } from "./field_line.ts";
import { formatHead, type Version } from "./head.ts";

/** How long a last reply waits for the client to read it and close. */
export const LINGER_MS = 2000;

export const AGENT: Field = ["Proxy-Agent", "Underpass"];

const REASONS: Record<number, string> = {
  200: "OK",
  400: "Bad Request",
  403: "Forbidden",
  404: "Not Found",
  405: "Method Not Allowed",
  407: "Proxy Authentication Required",
  408: "Request Timeout",
  429: "Too Many Requests",
  431: "Request Header Fields Too Large",
  500: "Internal Server Error",
  501: "Not Implemented",
  502: "Bad Gateway",
  503: "Service Unavailable",
  504: "Gateway Timeout",
};

const ESTABLISHED = {
  "1.0": formatHead("HTTP/1.0 200 Connection established", [AGENT]).slice(),
  "1.1": formatHead("HTTP/1.1 200 Connection established", [AGENT]).slice(),
};

/** The success reply. Only a sink that lets go of its chunks gets the shared copy: another might change it. */
export function established(client: Channel, version: Version): Uint8Array {
  return client.socket.releasesChunks ? ESTABLISHED[version] : ESTABLISHED[version].slice();
}

interface ReplyOptions {
  version?: Version;
  method?: string;
  keepAlive?: boolean;
  type?: string;
  fields?: readonly Field[];
}

/** An answer of the proxy's own, in any version of HTTP. */
interface OwnContent {
  fields: Field[];
  body: Uint8Array;
}

function ownContent(text: string, { type = "text/plain; charset=utf-8", fields = [] }: ReplyOptions): OwnContent {
  const body = utf8(text);
  const ofContent: Field[] = [
    ["Content-Type", type],
    ["X-Content-Type-Options", "nosniff"],
    ["Content-Length", String(body.length)],
  ];
  return { body, fields: [AGENT, ...fields, ...ofContent] };
}

export function refusalContent(error: ProxyError): OwnContent {
  const reason = printable(shorten(error.message, 500));
  // A structured-field string holds printable ASCII only (RFC 9651 §3.3.3).
  const details = reason.replace(/[^\x20-\x7e]/g, "?").replace(/["\\]/g, "\\$&");
  const received = error.receivedStatus ? `; received-status=${error.receivedStatus}` : "";
  const fields: Field[] = [["Proxy-Status", `underpass; error=${error.code}${received}; details="${details}"`]];
  if (error.status === 407) fields.push(["Proxy-Authenticate", 'Basic realm="Underpass", charset="UTF-8"']);
  if (error.status === 429 || error.status === 503) fields.push(["Retry-After", "1"]);
  return ownContent(`${reason}\n`, { fields });
}

export function ownReply(status: number, text: string, options: ReplyOptions = {}): Uint8Array {
  return inHttp1(status, ownContent(text, options), options);
}

export function refusal(error: ProxyError, options: ReplyOptions): Uint8Array {
  return inHttp1(error.status, refusalContent(error), options);
}

function inHttp1(
  status: number,
  { fields, body }: OwnContent,
  { version = "1.1", method, keepAlive }: ReplyOptions,
): Uint8Array {
  const connection = keepAlive ? "keep-alive" : "close";
  const head = formatHead(`HTTP/${version} ${status} ${REASONS[status] ?? "Refused"}`, [
    ...fields,
    ["Connection", connection],
    ["Proxy-Connection", connection],
  ]);
  return method === "HEAD" ? head : concat([head, body]);
}

/**
 * Sends FIN and discards input until the client closes. Closing with unread input sends a reset, which can destroy the
 * reply before the client reads it (draft §3.3). The caller bounds the wait with `LINGER_MS`.
 */
export async function linger(client: Channel): Promise<void> {
  await Promise.all([client.end(), client.discard()]).catch(ignore);
}
