import { ProxyError } from "../errors.ts";
import { type Credentials, isSameSecret } from "../http/basic.ts";
import { type Config, profileOf } from "../options/config.ts";
import { option, phrase, TO_ALLOW_IT } from "../phrase.ts";
import { parseAddress } from "../policy/address.ts";
import { runHook } from "./hook.ts";
import type { Allowance } from "./limits.ts";
import type { Context } from "./proxy_state.ts";
import type { ClientInfo, Identity, Request } from "./request.ts";

/** Finds out who is asking. */
export function identify(
  context: Context,
  { client, login, identity }: Pick<Request, "client" | "login" | "identity">,
): Identity | Promise<Identity> {
  const { config } = context;
  if (identity?.config === config) return identity;
  checkClient(config, client);
  return config.needsLogin ? logIn(context, client, login) : { user: client.certificate?.name, config };
}

/** Throws if these settings would not let the client in. Unlike a new attempt, it counts against no rate. */
export async function checkAgain(
  context: Context,
  { client, login }: Pick<Request, "client" | "login">,
): Promise<void> {
  checkClient(context.config, client);
  if (!context.config.needsLogin || login && await isValid(context, client.address, login)) return;
  throw new ProxyError("http_request_denied", "its login is no longer valid");
}

/** Takes one of the client's slots, if it has limits. */
export function admit({ state, config }: Context, { address }: ClientInfo, user?: string): Allowance | undefined {
  const { limits } = profileOf(config, user);
  return limits && state.clients.admit(user === undefined ? address : `user ${user}`, limits);
}

function checkClient({ clients, tls }: Config, { address, certificate }: ClientInfo): void {
  const parsed = clients && parseAddress(address);
  if (clients && !(parsed && clients.find(parsed))) {
    throw new ProxyError("http_request_denied", "this client may not use the proxy", {
      detail: phrase`${TO_ALLOW_IT}add ${option("allowClient")} ${address}`,
      found: { rule: "allow-client" },
    });
  }
  if (tls?.clientCa !== certificate?.ca) {
    throw new ProxyError("http_request_denied", "the rules for client certificates have changed; connect again");
  }
  if (certificate && !certificate.name) {
    throw new ProxyError("tls_certificate_error", "the client's certificate has no common name", { status: 403 });
  }
}

async function logIn(context: Context, { address }: ClientInfo, login: Request["login"]): Promise<Identity> {
  const { state: { clients }, config } = context;
  if (login) {
    // Wrong passwords count against the address's rate. Once that is used up, the next guess is not even checked.
    const { maxRate: rate } = config.settings;
    if (rate) clients.checkRate(address, rate);
    const isRight = await isValid(context, address, login);
    // Guesses that came in one burst all passed the first check.
    if (rate) clients.checkRate(address, rate);
    if (isRight) return { user: login.username, config };
    if (rate) clients.admit(address, { rate }).release();
  }
  const message = login === undefined ? "this proxy needs a login" : "wrong name or password";
  throw new ProxyError("http_request_denied", message, { status: 407 });
}

function isValid(context: Context, client: string, { username, password }: Credentials): boolean | Promise<boolean> {
  const { passwords, settings: { authenticate } } = context.config;
  const expected = passwords.get(username);
  // An unknown name costs the same comparison as a known one.
  if (expected !== undefined || !authenticate) return isSameSecret(password, expected ?? "-") && expected !== undefined;
  return runHook(
    context,
    { name: "authenticate", secret: password },
    async () => await authenticate({ username, password, client }) === true,
  );
}
