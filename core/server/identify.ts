import { ProxyError } from "../errors.ts";
import { type Credentials, isSameSecret, parseBasic } from "../http/basic.ts";
import { fieldValue } from "../http/head.ts";
import { connectionOptions, type ProxyRequest } from "../http/request.ts";
import { type Profile, profileOf } from "../options/config.ts";
import { parseAddress } from "../policy/address.ts";
import type { Connection } from "./connection.ts";
import { runHook } from "./hook.ts";

/** How many 407s one connection may get under `authKeepAlive`. */
const MAX_CHALLENGES = 3;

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
  if (config.tls?.clientCa && !connection.certificateName) {
    throw new ProxyError("http_request_denied", "a client certificate is now required; connect again");
  }
  const user = config.needsLogin ? await logIn(connection, request) : connection.certificateName;
  connection.begin().user = user;
  const profile = profileOf(config, user);
  if (profile.limits) {
    connection.allowance = engine.clients.admit(user === undefined ? address : `user ${user}`, profile.limits);
  }
  return profile;
}

async function logIn(connection: Connection, { head, framing }: ProxyRequest): Promise<string> {
  const offered = fieldValue(head.fields, "proxy-authorization");
  const credentials = parseBasic(offered);
  if (credentials && await isValid(connection, credentials)) return credentials.username;

  // Bytes sent ahead were meant for the origin, and must never be read as a request (RFC 9931).
  connection.mayRetryLogin = Boolean(connection.config.settings.authKeepAlive) && !connection.client.hasUnread &&
    framing === 0 && !connectionOptions(head).includes("close") && ++connection.challenges < MAX_CHALLENGES;
  const message = offered === undefined ? "this proxy needs a login" : "wrong name or password";
  throw new ProxyError("http_request_denied", message, { status: 407 });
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
