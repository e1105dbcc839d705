import { noAnswer, ProxyError } from "../errors.ts";
import { type Credentials, isSameSecret, parseBasic } from "../http/basic.ts";
import { fieldValue } from "../http/head.ts";
import { connectionOptions, type ProxyRequest } from "../http/request.ts";
import { type Profile, profileOf } from "../options/config.ts";
import { parseAddress } from "../policy/address.ts";
import type { Connection } from "./connection.ts";
import { runHook } from "./hook.ts";

/** How many 407s one connection may get under `authKeepAlive`. */
const MAX_CHALLENGES = 3;
/** Long enough for bytes that were sent right behind the head to show. */
const PIPELINING_WAIT_MS = 20;

/** Finds out who is asking, and takes one of that client's slots. */
export async function identify(connection: Connection, request: ProxyRequest): Promise<Profile> {
  const { config, engine, address } = connection;
  if (config.clients) {
    const parsed = parseAddress(address);
    if (!parsed || !config.clients.find(parsed)) {
      connection.begin().rule = "allow-client";
      throw new ProxyError("http_request_denied", "this client may not use the proxy", {
        detail: `to allow it, add --allow-client ${address}`,
      });
    }
  }
  if (config.tls?.clientCa !== connection.certificate?.ca) {
    throw new ProxyError("http_request_denied", "the rules for client certificates have changed; connect again");
  }
  const user = config.needsLogin ? await logIn(connection, request) : connection.certificate?.name;
  connection.begin().user = user;
  const profile = profileOf(config, user);
  if (profile.limits) {
    connection.allowance = engine.clients.admit(user === undefined ? address : `user ${user}`, profile.limits);
  }
  return profile;
}

async function logIn(connection: Connection, request: ProxyRequest): Promise<string> {
  const { address, config, engine } = connection;
  const offered = fieldValue(request.head.fields, "proxy-authorization");
  const credentials = parseBasic(offered);
  if (credentials) {
    // Wrong passwords count against the address's rate. Once that is used up, the next guess is not even checked.
    const { maxRate: rate } = config.settings;
    if (rate) engine.clients.checkRate(address, rate);
    if (await isValid(connection, credentials)) return credentials.username;
    if (rate) engine.clients.admit(address, { rate }).release();
  }
  if (config.settings.authKeepAlive) connection.mayRetryLogin = await isQuietAfterHead(connection, request);
  const message = offered === undefined ? "this proxy needs a login" : "wrong name or password";
  throw new ProxyError("http_request_denied", message, { status: 407 });
}

/** Bytes sent ahead were meant for the origin, and must never be read as a request (RFC 9931). */
async function isQuietAfterHead(connection: Connection, { head, framing }: ProxyRequest): Promise<boolean> {
  const { client, watchdog } = connection;
  if (framing !== 0 || connectionOptions(head).includes("close") || ++connection.challenges >= MAX_CHALLENGES) {
    return false;
  }
  await watchdog.wait(client.sleep(PIPELINING_WAIT_MS), 0, noAnswer);
  return !client.hasUnread;
}

function isValid(connection: Connection, { username, password }: Credentials): boolean | Promise<boolean> {
  const { passwords, settings: { authenticate } } = connection.config;
  const expected = passwords.get(username);
  // An unknown name costs the same comparison as a known one.
  if (expected !== undefined || !authenticate) return isSameSecret(password, expected ?? "-") && expected !== undefined;
  return runHook(
    connection,
    { name: "authenticate", secret: password },
    async () => await authenticate({ username, password, client: connection.address }) === true,
  );
}
