// SOCKS5 CONNECT (RFC 1928), with a name and password (RFC 1929).

import { badRequest, type ErrorCode, ProxyError, throwLost } from "../errors.ts";
import type { Credentials } from "../http/basic.ts";
import { type Grammar, parserFor, uint } from "../io/parser.ts";
import { identify } from "../pipeline/identify.ts";
import { refuseIncoming } from "../pipeline/pipeline.ts";
import type { Identity, Request } from "../pipeline/request.ts";
import { addressFromBytes } from "../policy/address.ts";
import { authority, parseTarget, type Target } from "../policy/target.ts";
import { ADDRESS, CONNECT, METHOD, VERSION } from "../outbound/socks.ts";
import { decodeUtf8, fromBytes } from "../text.ts";
import { serveBareTunnel } from "./bare_tunnel.ts";
import type { Connection } from "./connection.ts";
import { writeRefusal } from "./write_refusal.ts";

const LOGIN_VERSION = 1;
const NO_METHOD = 0xff;
const REPLY = { succeeded: 0, failure: 1, noSuchCommand: 7, noSuchAddressType: 8 };
const REPLY_FOR: Partial<Record<ErrorCode, number>> = {
  http_request_denied: 2,
  destination_ip_prohibited: 2,
  destination_ip_unroutable: 3,
  destination_unavailable: 4,
  dns_error: 4,
  dns_timeout: 4,
  connection_refused: 5,
  connection_timeout: 6,
};

/** Each message of the handshake has its own way to say no. */
export async function serveSocks5(connection: Connection): Promise<void> {
  const { state, client, channel } = connection;
  const incoming = { client, startedAt: performance.now(), protocol: "socks5" } as const;
  let no = [VERSION, NO_METHOD];
  let login: Pick<Request, "login" | "identity"> | undefined;
  let target: Target;
  try {
    const method = chooseMethod(await read(connection, greeting()), state.config.needsLogin);
    await say(connection, [VERSION, method]);
    no = [LOGIN_VERSION, 1];
    if (method === METHOD.password) login = await logIn(connection);
    no = reply(REPLY.failure);
    const asked = await read(connection, socksRequest());
    if (typeof asked === "number") {
      no = reply(asked);
      throw notSupported(asked);
    }
    target = asked;
  } catch (error) {
    return refuseIncoming(state, { ...incoming, refuse: () => writeRefusal(connection, Uint8Array.from(no)) }, error);
  }

  await serveBareTunnel(connection, {
    ...incoming,
    ...login,
    version: "SOCKS/5",
    target,
    accept: () => channel.write(Uint8Array.from(reply(REPLY.succeeded))),
    refuse: ({ code }) => writeRefusal(connection, Uint8Array.from(reply(REPLY_FOR[code] ?? REPLY.failure))),
  });
}

/** A login that nobody asked for is taken and not checked, as in HTTP. */
function chooseMethod(offered: readonly number[], needsLogin: boolean): number {
  if (!needsLogin && offered.includes(METHOD.none)) return METHOD.none;
  if (offered.includes(METHOD.password)) return METHOD.password;
  if (needsLogin) throw new ProxyError("http_request_denied", "this proxy needs a login", { status: 407 });
  throw badRequest("the SOCKS5 client offers no login method that this proxy knows");
}

/** The client waits for the verdict on its login before it says where it wants to go. */
async function logIn(connection: Connection): Promise<{ login: Credentials; identity?: Identity }> {
  const { state, client, watchdog, turnedAway } = connection;
  const login = await read(connection, credentials());
  const identity = turnedAway
    ? undefined
    : await identify({ state, config: state.config, watchdog }, { client, login });
  connection.expectRequest();
  await say(connection, [LOGIN_VERSION, 0]);
  return { login, identity };
}

async function read<T>(connection: Connection, grammar: Grammar<T>): Promise<T> {
  const value = await connection.read(parserFor(grammar));
  if (value === undefined) throw badRequest("the connection ended within the SOCKS5 handshake");
  return value;
}

function say({ channel, watchdog }: Connection, bytes: number[]): Promise<void> {
  return watchdog.within(channel.write(Uint8Array.from(bytes)).catch(throwLost));
}

/** The bound address is left empty: it would show the client the proxy's own network. */
function reply(code: number): number[] {
  return [VERSION, code, 0, ADDRESS.ipv4, 0, 0, 0, 0, 0, 0];
}

function notSupported(code: number): ProxyError {
  const what = code === REPLY.noSuchCommand ? "commands, only CONNECT" : "addresses, only names, IPv4 and IPv6";
  return new ProxyError("http_request_error", `of SOCKS5's ${what} can be used`, { status: 501 });
}

export function* greeting(): Grammar<number[]> {
  yield* version(VERSION);
  return [...yield (yield 1)[0]];
}

export function* credentials(): Grammar<Credentials> {
  yield* version(LOGIN_VERSION);
  return { username: yield* counted(), password: yield* counted() };
}

/** Gives the target, or the reply code for what is not supported. */
export function* socksRequest(): Grammar<Target | number> {
  yield* version(VERSION);
  const [command, , type] = yield 3;
  if (!Object.values(ADDRESS).includes(type)) return REPLY.noSuchAddressType;
  const host = type === ADDRESS.name ? yield* counted() : addressFromBytes(yield type === ADDRESS.ipv4 ? 4 : 16).text;
  const port = uint(yield 2);
  // Clients that leave lookups to the proxy send an IPv6 address as a name, with or without its brackets.
  return command === CONNECT
    ? parseTarget(authority({ host: host.replace(/^\[(.*:.*)\]$/, "$1"), port }))
    : REPLY.noSuchCommand;
}

function* version(expected: number): Grammar<void> {
  if ((yield 1)[0] !== expected) throw badRequest("the SOCKS5 handshake is malformed");
}

function* counted(): Grammar<string> {
  return decodeUtf8(fromBytes(yield (yield 1)[0]));
}
