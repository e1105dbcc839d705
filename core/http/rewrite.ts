// The heads of plain HTTP messages, as they leave the proxy.

import { authority, type Target } from "../policy/target.ts";
import type { Field } from "./field_line.ts";
import { endToEnd, viaFields } from "./fields.ts";
import { framingFields, type ResponseFraming } from "./framing.ts";
import { fieldValue, formatHead, type ResponseHead } from "./head.ts";
import type { Message, Reply } from "./message.ts";
import { forwardsLeft } from "./request.ts";

export const NO_CONTENT: ResponseFraming = { framing: 0, codings: [], isCertain: true };

export type RequestParts = Omit<Message, "content" | "watch" | "inform" | "respond">;

export function hostField(target: Target): Field {
  return ["Host", authority(target).replace(/:80$/, "")];
}

/** The target of a request to a proxy. */
export function absoluteForm(target: Target, path: string, method = ""): string {
  return `http://${hostField(target)[1]}${originForm(path, method)}`;
}

/** An OPTIONS with no path is about the whole server (RFC 9112 §3.2.4). */
function originForm(path: string, method: string): string {
  return path.startsWith("/") || method === "OPTIONS" && path === "" ? path : `/${path}`;
}

/** With `proxyFields`, the request is for another proxy and keeps its absolute form. */
export function requestToSend(
  message: RequestParts,
  { target, via, proxyFields }: { target: Target; via?: string; proxyFields?: readonly Field[] },
): Uint8Array {
  const { method, path, fields, framing, upgrade } = message;
  const uri = proxyFields ? absoluteForm(target, path, method) : originForm(path, method) || "*";
  const left = forwardsLeft(message);
  const countingDown = (field: Field): Field => /^max-forwards$/i.test(field[0]) ? [field[0], `${left! - 1}`] : field;
  // Told to close, an origin that answers early would do so under the upload.
  const option = message.isLast && framing === 0 ? "close" : "keep-alive";
  return formatHead(`${method} ${uri} HTTP/1.1`, [
    hostField(target),
    ...left ? endToEnd(fields).map(countingDown) : endToEnd(fields),
    ...framingFields(framing, fields),
    ...proxyFields ?? [],
    ...viaFields(message.version, via),
    ...connectionFields(upgrade ? undefined : option, upgrade),
  ]);
}

export function replyToSend(response: ResponseHead, { framing, codings }: ResponseFraming, via?: string): Reply {
  const { version, status, reason } = response;
  const fields = endToEnd(response.fields);
  // RFC 9110 §6.6.1
  if (status >= 200 && fieldValue(fields, "date") === undefined) fields.push(["Date", new Date().toUTCString()]);
  const hasKnownEnd = typeof framing === "number";
  return {
    status,
    reason,
    fields: [...fields, ...viaFields(version, via)],
    length: hasKnownEnd && status >= 200 && status !== 204 ? framingFields(framing, response.fields) : [],
    hasKnownEnd,
    codings,
    upgrade: status === 101 || status === 426 ? fieldValue(response.fields, "upgrade") : undefined,
  };
}

/** `Upgrade` speaks of one connection, so `Connection` has to name it (RFC 9110 §7.8). */
export function connectionFields(option: string | undefined, upgrade: string | undefined): Field[] {
  if (upgrade === undefined) return option ? [["Connection", option]] : [];
  return [["Connection", option ? `${option}, Upgrade` : "Upgrade"], ["Upgrade", upgrade]];
}
