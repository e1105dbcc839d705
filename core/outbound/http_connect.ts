import { ignore, isErrorCode, ProxyError, reasonOf } from "../errors.ts";
import type { Field } from "../http/field_line.ts";
import { fieldValue, formatHead, type ResponseHead } from "../http/head.ts";
import { authority, type Target } from "../policy/target.ts";
import { concat, decodeUtf8, fromBytes, printable, shorten } from "../text.ts";
import { type LoginOptions, type Repeatable, type Round, UpstreamLogin } from "./login/login.ts";
import type { ProxyLink } from "./proxy_link.ts";
import type { Upstream } from "./upstream.ts";

/** Some proxies refuse a CONNECT that has none. */
export const OWN_USER_AGENT: Field = ["User-Agent", "Underpass"];

export type OnAnswer = (answer: { status: number; headers: Headers }) => void;

export interface HandshakeOptions {
  signal: AbortSignal;
  target: Target;
  logins: LoginOptions;
  onAnswer?: OnAnswer;
  fields?: readonly Field[];
  /** Sent with the request, without waiting for the reply (draft §3.3). */
  earlyData?: Uint8Array;
}

/** Asks an HTTP proxy for a tunnel. Gives its refusal, if any. */
export async function connectHandshake(
  link: ProxyLink,
  upstream: Upstream,
  { signal, target, logins, fields = [], earlyData, onAnswer }: HandshakeOptions,
): Promise<ProxyError | undefined> {
  const uri = authority(target);
  let unsent: Uint8Array | undefined;
  const format = ({ fields: own, isLast }: Round): Uint8Array => {
    const isEarly = isLast && Boolean(earlyData?.length);
    unsent = isEarly ? undefined : earlyData;
    // After a refusal, a proxy that kept the connection would read the early data as a request (RFC 9931).
    const closing: Field[] = isEarly ? [["Connection", "close"]] : [];
    const head = formatHead(`CONNECT ${uri} HTTP/1.1`, [["Host", uri], ...own, ...fields, ...closing]);
    return isEarly ? concat([head, earlyData!]) : head;
  };
  const request = wholeRequest(link, { method: "CONNECT", uri, format, signal });
  const login = new UpstreamLogin(upstream, request, logins);
  const hasOwnLogin = fieldValue(fields, "proxy-authorization") !== undefined;
  const response = await (hasOwnLogin ? request.ask({ fields: [], isLast: true, isRehearsal: false }) : login.run());
  const { channel } = link;
  onAnswer?.({ status: response.status, headers: new Headers(response.fields as [string, string][]) });
  // A 2xx has no content, whatever its fields say (draft §3.2.1, RFC 9110 §9.3.6).
  if (response.status >= 200 && response.status < 300) {
    return void (unsent?.length && channel.write(unsent).catch(ignore));
  }
  const body = channel.hasUnread ? (await channel.read()).value : undefined;
  return refusalIn(response, { login, body });
}

/** A request that is all at hand, and has as long as `signal` gives it. */
export function wholeRequest(
  link: ProxyLink,
  { method, uri, format, signal }: {
    method: string;
    uri: string;
    format(round: Round): Uint8Array;
    signal: AbortSignal;
  },
): Repeatable {
  return {
    method,
    uri,
    ask: (round) => link.ask(format(round)),
    isHangUp: (error) => !signal.aborted && Object(error).code !== "http_protocol_error",
    stay: (challenge) => link.stay(challenge, method),
    reconnect: () => link.reconnect(signal),
    within: (task) => task(signal),
  };
}

export function refusalIn(
  response: ResponseHead,
  { login, body }: { login: UpstreamLogin; body?: Uint8Array },
): ProxyError {
  const { status, reason, fields } = response;
  const proxyStatus = fieldValue(fields, "proxy-status") ?? "";
  const named = /;\s?error=(\w+)/.exec(proxyStatus)?.[1] ?? "";
  const code = isErrorCode(named) ? named : status >= 500 ? "destination_unavailable" : "http_request_denied";
  const details = /;\s?details="((?:[^"\\]|\\.){0,600})"/.exec(proxyStatus)?.[1].replace(/\\(.)/g, "$1");
  const isText = /^text\/plain/i.test(fieldValue(fields, "content-type") ?? "text/plain") &&
    !fieldValue(fields, "transfer-encoding");
  const explanation = details ?? (body && isText ? fromBytes(body.subarray(0, 2048)).split("\n")[0].trim() : "");
  const { offers, advice } = status === 407 ? login.explain(response) : { offers: undefined, advice: undefined };
  const said = login.withoutSecrets(`${status} ${reason}`.trim() + (explanation && `: ${explanation}`));
  return new ProxyError(
    code,
    `the proxy answered ${printable(shorten(decodeUtf8(said), 400))}${offers ? `; ${offers}` : ""}`,
    {
      status,
      receivedStatus: status,
      detail: advice,
    },
  );
}

/** What the upstream said is for the operator: it may name things behind the upstream. */
export function upstreamRefused(refusal: ProxyError): ProxyError {
  const { code, receivedStatus } = refusal;
  const message = code === "proxy_loop_detected"
    ? "the request went round in a loop of proxies"
    : `the upstream proxy refused${receivedStatus ? ` with ${receivedStatus}` : ""}`;
  return new ProxyError(code, message, { status: 502, receivedStatus, cause: refusal, detail: reasonOf(refusal) });
}
