import { ignore, isErrorCode, ProxyError } from "../errors.ts";
import { basicToken, type Login } from "../http/basic.ts";
import type { Field } from "../http/field_line.ts";
import { fieldValue, formatHead, type ResponseHead } from "../http/head.ts";
import { readResponse } from "../http/response.ts";
import type { Channel } from "../io/channel.ts";
import { authority, type Target } from "../policy/target.ts";
import { concat, decodeUtf8, fromBytes, printable, shorten } from "../text.ts";

export type OnAnswer = (answer: { status: number; headers: Headers }) => void;

export interface HandshakeOptions {
  onAnswer?: OnAnswer;
  login?: Login;
  fields?: readonly Field[];
  /** Sent with the request, without waiting for the reply (draft §3.3). */
  earlyData?: Uint8Array;
}

export function loginFields(login: Login | undefined): Field[] {
  return login ? [["Proxy-Authorization", `Basic ${basicToken(login)}`]] : [];
}

/** Asks an HTTP proxy for a tunnel. Gives its refusal, if any. */
export async function connectHandshake(
  channel: Channel,
  target: Target,
  { login, fields = [], earlyData, onAnswer }: HandshakeOptions,
): Promise<ProxyError | undefined> {
  const all: Field[] = [["Host", authority(target)], ...fields];
  if (fieldValue(fields, "proxy-authorization") === undefined) all.splice(1, 0, ...loginFields(login));
  // After a refusal, a proxy that kept the connection would read the early data as a request (RFC 9931).
  if (earlyData?.length) all.push(["Connection", "close"]);
  const head = formatHead(`CONNECT ${authority(target)} HTTP/1.1`, all);
  // Not awaited: a proxy that refuses may never read the rest, and a failed write shows in the read.
  channel.write(earlyData ? concat([head, earlyData]) : head).catch(ignore);
  const response = await readResponse(channel);
  onAnswer?.({ status: response.status, headers: new Headers(response.fields as [string, string][]) });
  // A 2xx has no content, whatever its fields say (draft §3.2.1, RFC 9110 §9.3.6).
  if (response.status >= 200 && response.status < 300) return undefined;
  const body = channel.hasUnread ? (await channel.read()).value : undefined;
  return refusalIn(response, { login, body });
}

export function refusalIn(response: ResponseHead, { login, body }: { login?: Login; body?: Uint8Array }): ProxyError {
  const { status, reason, fields } = response;
  const proxyStatus = fieldValue(fields, "proxy-status") ?? "";
  const named = /;\s?error=(\w+)/.exec(proxyStatus)?.[1] ?? "";
  const code = isErrorCode(named) ? named : status >= 500 ? "destination_unavailable" : "http_request_denied";
  const details = /;\s?details="((?:[^"\\]|\\.){0,600})"/.exec(proxyStatus)?.[1].replace(/\\(.)/g, "$1");
  const isText = /^text\/plain/i.test(fieldValue(fields, "content-type") ?? "text/plain") &&
    !fieldValue(fields, "transfer-encoding");
  const explanation = details ?? (body && isText ? fromBytes(body.subarray(0, 2048)).split("\n")[0].trim() : "");
  let said = `${status} ${reason}`.trim() + (explanation && `: ${explanation}`);
  // Some proxies quote the request in their answer.
  if (login?.secret) said = said.replaceAll(basicToken(login), "***").replaceAll(login.secret, "***");
  return new ProxyError(code, `the proxy answered ${printable(shorten(decodeUtf8(said), 400))}`, {
    status,
    receivedStatus: status,
  });
}

/** What the upstream said is for the operator: it may name things behind the upstream. */
export function upstreamRefused(refusal: ProxyError): ProxyError {
  const { code, receivedStatus } = refusal;
  const message = code === "proxy_loop_detected"
    ? "the request went round in a loop of proxies"
    : `the upstream proxy refused${receivedStatus ? ` with ${receivedStatus}` : ""}`;
  return new ProxyError(code, message, { status: 502, receivedStatus, cause: refusal, detail: refusal.message });
}
