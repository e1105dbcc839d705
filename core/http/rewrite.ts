// The heads of plain HTTP messages, as they leave the proxy.

import { authority } from "../policy/target.ts";
import type { Framing } from "./body.ts";
import { endToEnd, framingFields, viaFields } from "./fields.ts";
import { type Field, fieldValue, formatHead, type ResponseHead } from "./head.ts";
import { connectionOptions, forwardsLeft, type ProxyRequest } from "./request.ts";

/** The protocols that a request asks to switch to, if it may ask (RFC 9110 §7.8). */
export function upgradeOffer({ head, framing }: ProxyRequest): string | undefined {
  const mayAsk = head.version === "1.1" && framing === 0 && connectionOptions(head).includes("upgrade");
  return mayAsk ? fieldValue(head.fields, "upgrade") : undefined;
}

/** With `proxyFields`, the request is for another proxy and keeps its absolute form. */
export function requestToSend(
  request: ProxyRequest,
  { via, proxyFields }: { via?: string; proxyFields?: readonly Field[] },
): Uint8Array {
  const { head, target, framing, path = "" } = request;
  const host = authority(target).replace(/:80$/, "");
  const isForWholeServer = head.method === "OPTIONS" && path === ""; // RFC 9112 §3.2.4
  const originForm = path.startsWith("/") || isForWholeServer ? path : `/${path}`;
  const upgrade = upgradeOffer(request);
  const left = forwardsLeft(head);
  return formatHead(`${head.method} ${proxyFields ? `http://${host}${originForm}` : originForm || "*"} HTTP/1.1`, [
    ["Host", host],
    ...endToEnd(head.fields).map((
      [name, value],
    ): Field => [name, left && /^max-forwards$/i.test(name) ? String(left - 1) : value]),
    ...framingFields(framing, head.fields),
    ...proxyFields ?? [],
    ...viaFields(head.version, via),
    ...connectionFields(upgrade ? "upgrade" : "close", upgrade),
  ]);
}

export function responseToSend(
  { version, status, reason, fields }: ResponseHead,
  { via, framing, connection }: { via?: string; framing: Framing; connection?: string },
): Uint8Array {
  return formatHead(`HTTP/1.1 ${status} ${reason}`, [
    ...endToEnd(fields),
    ...status < 200 || status === 204 ? [] : framingFields(framing, fields),
    ...viaFields(version, via),
    ...connection ? connectionFields(connection, fieldValue(fields, "upgrade")) : [],
  ]);
}

function connectionFields(option: string, upgrade = ""): Field[] {
  return option === "upgrade" ? [["Connection", "Upgrade"], ["Upgrade", upgrade]] : [["Connection", option]];
}
