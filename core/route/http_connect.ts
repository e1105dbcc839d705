import { fullReason, ignore, isErrorCode, ProxyError } from "../errors.ts";
import { Body } from "../http/body.ts";
import { badResponse, type Field, TOLERANT } from "../http/field_line.ts";
import { responseFraming } from "../http/framing.ts";
import { fieldValue, formatHead, type ResponseHead } from "../http/head.ts";
import { readResponse } from "../http/response.ts";
import type { Channel } from "../io/channel.ts";
import { authority, type Target } from "../policy/target.ts";
import { concat, decodeUtf8, fromBytes, printable, shorten } from "../text.ts";
import type { Opening, UpstreamLogin } from "./login/login.ts";

/** Some proxies refuse a CONNECT that has none. */
export const OWN_USER_AGENT: Field = ["User-Agent", "Underpass"];
const MAX_CHALLENGE_CONTENT = 2 ** 20;

export type OnAnswer = (answer: { status: number; headers: Headers }) => void;

export interface HandshakeOptions {
  signal: AbortSignal;
  onAnswer?: OnAnswer;
  fields?: readonly Field[];
  /** Sent with the request, without waiting for the reply (draft §3.3). */
  earlyData?: Uint8Array;
}

/** Asks an HTTP proxy for a tunnel. Gives its refusal, if any. `again` repeats the request, on a new connection. */
export async function connectHandshake(
  channel: Channel,
  target: Target,
  { login, again, signal, fields = [], earlyData, onAnswer }: HandshakeOptions & {
    login: UpstreamLogin;
    again(): Promise<unknown>;
  },
): Promise<ProxyError | undefined> {
  const headWith = (own: Field[], last: Field[] = []): Uint8Array =>
    formatHead(`CONNECT ${authority(target)} HTTP/1.1`, [["Host", authority(target)], ...own, ...fields, ...last]);
  const hasOwnLogin = fieldValue(fields, "proxy-authorization") !== undefined;
  let unsent = earlyData?.length ? earlyData : undefined;
  let response = hasOwnLogin ? undefined : await login.prepare(openingOn(channel, "CONNECT", headWith), signal);
  if (!response) {
    // After a refusal, a proxy that kept the connection would read the early data as a request (RFC 9931).
    const request = unsent
      ? concat([headWith(login.fields, [["Connection", "close"]]), unsent])
      : headWith(login.fields);
    unsent = undefined;
    response = await ask(channel, request);
  }
  login.noteAnswer(response, again);
  onAnswer?.({ status: response.status, headers: new Headers(response.fields as [string, string][]) });
  // A 2xx has no content, whatever its fields say (draft §3.2.1, RFC 9110 §9.3.6).
  if (response.status >= 200 && response.status < 300) return void (unsent && channel.write(unsent).catch(ignore));
  const body = channel.hasUnread ? (await channel.read()).value : undefined;
  return refusalIn(response, { login, body });
}

/**
 * Logs in for a plain request, whose content can be sent only once. Where that takes an opening, it is a HEAD that the
 * proxy is asked not to pass on. Gives the answer to it if there was no challenge.
 */
export function logInAhead(
  channel: Channel,
  { target, path }: { target: Target; path: string },
  { login, signal, fields = [] }: HandshakeOptions & { login: UpstreamLogin },
): Promise<ResponseHead | undefined> {
  const host = authority(target).replace(/:80$/, "");
  const headWith = (own: Field[]): Uint8Array =>
    formatHead(`HEAD http://${host}${path.startsWith("/") ? "" : "/"}${path} HTTP/1.1`, [
      ["Host", host],
      ["Cache-Control", "only-if-cached"],
      ...own,
      ...fields,
    ]);
  return login.prepare(openingOn(channel, "HEAD", headWith), signal);
}

function openingOn(channel: Channel, method: string, headWith: (fields: Field[]) => Uint8Array): Opening {
  return {
    ask: (fields) => ask(channel, headWith(fields)),
    async skip(response) {
      const { framing } = responseFraming(response, method);
      // A challenge that gives no length has no content, or there could be no next step.
      const body = new Body(channel, framing === "close" ? 0 : framing, TOLERANT);
      for (let bytes = 0, read; !(read = await body.read()).done;) {
        if ((bytes += read.value.length) > MAX_CHALLENGE_CONTENT) {
          throw badResponse("is a challenge of more than 1 MiB");
        }
      }
    },
  };
}

function ask(channel: Channel, request: Uint8Array): Promise<ResponseHead> {
  // Not awaited: a proxy that refuses may never read the rest, and a failed write shows in the read.
  channel.write(request).catch(ignore);
  return readResponse(channel);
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
  return new ProxyError(code, message, { status: 502, receivedStatus, cause: refusal, detail: fullReason(refusal) });
}
