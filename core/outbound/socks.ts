import { type ErrorCode, ProxyError } from "../errors.ts";
import type { Login } from "../http/basic.ts";
import type { Channel } from "../io/channel.ts";
import { type Grammar, parserFor } from "../io/parser.ts";
import { addressBytes } from "../policy/address.ts";
import { toBytes } from "../text.ts";
import type { HandshakeOptions } from "./http_connect.ts";
import type { Verdict } from "./login/account.ts";
import type { Upstream } from "./upstream.ts";

export const VERSION = 5;
export const CONNECT = 1;
export const METHOD = { none: 0, password: 2 };
export const ADDRESS = { ipv4: 1, name: 3, ipv6: 4 };

/** The reply codes of RFC 1928 §6. */
const FAILURES: Record<number, [ErrorCode, string] | undefined> = {
  2: ["http_request_denied", "not allowed by its rules"],
  3: ["destination_ip_unroutable", "network unreachable"],
  4: ["destination_unavailable", "host unreachable"],
  5: ["connection_refused", "connection refused"],
  6: ["connection_timeout", "timed out"],
};

/** Asks a SOCKS5 proxy for a tunnel (RFC 1928, RFC 1929), leaving names for it to resolve. Gives its refusal, if any. */
export async function socksHandshake(
  channel: Channel,
  { login }: Upstream,
  options: HandshakeOptions,
): Promise<ProxyError | undefined> {
  const methods = login ? [METHOD.none, METHOD.password] : [METHOD.none];
  const method = await exchange(channel, [VERSION, methods.length, ...methods], methodReply());
  if (!methods.includes(method)) {
    return refused("http_request_denied", login ? "it takes no password" : "it needs a login");
  }
  const obstacle = login && method === METHOD.password && await logIn(channel, login, options);
  if (obstacle) return refused("http_request_denied", obstacle);
  const { host, address, port } = options.target;
  const destination = address
    ? [address.family === 4 ? ADDRESS.ipv4 : ADDRESS.ipv6, ...addressBytes(address)]
    : [ADDRESS.name, ...counted(host)];
  const code = await exchange(channel, [VERSION, CONNECT, 0, ...destination, port >> 8, port & 0xff], socksReply());
  return code === 0 ? undefined : refused(...FAILURES[code] ?? ["destination_unavailable", `failure ${code}`]);
}

/** Gives the reason if it fails. */
async function logIn(
  channel: Channel,
  login: Login,
  { logins, signal }: HandshakeOptions,
): Promise<string | undefined> {
  if (Math.max(login.name.length, login.secret.length) > 255) return "it takes no name or password of over 255 bytes";
  const turn = logins.settings.scheme && await logins.memory.accountOf(login).turn("", signal);
  if (typeof turn === "string") return turn;
  let verdict: Verdict;
  try {
    const status = await exchange(channel, [1, ...counted(login.name), ...counted(login.secret)], loginReply());
    verdict = status === 0 ? "accepted" : "refused";
    return status === 0 ? undefined : "wrong name or password";
  } finally {
    turn?.({ verdict });
  }
}

export async function exchange(channel: Channel, message: number[], reply: Grammar<number>): Promise<number> {
  await channel.write(Uint8Array.from(message));
  const answer = await channel.parse(parserFor(reply));
  if (answer === undefined) throw new ProxyError("connection_terminated", "it closed during the SOCKS handshake");
  return answer;
}

function* methodReply(): Grammar<number> {
  if ((yield 1)[0] !== VERSION) throw notSocks();
  return (yield 1)[0];
}

function* loginReply(): Grammar<number> {
  return (yield 2)[1];
}

export function* socksReply(): Grammar<number> {
  const code = yield* methodReply();
  if (code !== 0) return code;
  const [, type] = yield 2;
  if (!Object.values(ADDRESS).includes(type)) throw notSocks();
  const length = type === ADDRESS.name ? (yield 1)[0] : type === ADDRESS.ipv4 ? 4 : 16;
  yield length + 2; // the bound address and port
  return code;
}

function counted(byteString: string): number[] {
  return [byteString.length, ...toBytes(byteString)];
}

function refused(code: ErrorCode, reason: string): ProxyError {
  return new ProxyError(code, `the SOCKS5 proxy refused: ${reason}`, { status: 502 });
}

function notSocks(): ProxyError {
  return new ProxyError("http_protocol_error", "the reply is not SOCKS5");
}
