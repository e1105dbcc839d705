// Tokens for Negotiate, made of the user's ticket or Windows sign-on by the optional `kerberos` package.

import { Buffer } from "node:buffer";
import process from "node:process";
import { badOption, ignore, messageOf, usageError } from "../core/errors.ts";
import type { NegotiateToken, Network } from "../core/network.ts";
import type { LoginSettings } from "../core/outbound/login/scheme.ts";
import { type Phrase, phrase, see } from "../core/phrase.ts";
import { quote } from "../core/text.ts";
import { requirerOf } from "./optional.ts";
import { isPermitted } from "./permissions.ts";

const TIMEOUT_MS = 10_000;
const TO_CHOOSE_A_REALM = "here, only [domain_realm] in krb5.conf chooses the realm";

interface Context {
  readonly contextComplete: boolean;
  step(challenge: string): Promise<string | null>;
}

interface Kerberos {
  GSS_MECH_OID_SPNEGO: number;
  GSS_MECH_OID_KRB5: number;
  initializeClient(service: string, options: { mechOID: number }): Promise<Context>;
}

let kerberos: Kerberos | undefined;
/** The last call for each service. Each blocks a thread of the pool that also looks up names, so they take turns. */
const queues = new Map<string, Promise<unknown>>();

/**
 * Throws at start-up what would make every login fail. With `auto`, other schemes can stand in for a missing package.
 */
export function checkKerberos(scheme: LoginSettings["scheme"]): void {
  try {
    if (scheme === "negotiate") loadKerberos();
  } catch (cause) {
    throw badOption("upstreamAuth", messageOf(cause), cause);
  }
}

function loadKerberos(): Kerberos {
  try {
    if (!isPermitted({ name: "ffi" })) throw new Error("Deno needs --allow-all for it");
    return kerberos ??= requirerOf("kerberos")("kerberos") as Kerberos;
  } catch (cause) {
    throw new Error(
      "Negotiate needs the kerberos package; install it beside Underpass, as with: " +
        `npm install kerberos (${messageOf(cause).split("\n")[0]})`,
      { cause },
    );
  }
}

export const negotiate: NonNullable<Network["negotiate"]> = (service, { signal }) =>
  inTurn(service, signal, async () => {
    if (process.platform === "win32") return firstToken(service, service);
    // GSSAPI writes HTTP@host, and chooses the realm itself. The ticket shows whether it chose the one that is named.
    const [name, realm] = service.split("@");
    const first = await firstToken(name.replace("/", "@"), service);
    const chosen = realm && ticketRealmIn(first.token);
    if (!chosen || chosen.toUpperCase() === realm.toUpperCase()) return first;
    throw usageError(
      `the system's ticket for ${name} is of ${quote(chosen)}, not ${quote(realm)}; ${TO_CHOOSE_A_REALM}`,
    );
  });

/** `name` is `service` as the system writes it. */
async function firstToken(name: string, service: string): Promise<NegotiateToken> {
  const { initializeClient, GSS_MECH_OID_SPNEGO, GSS_MECH_OID_KRB5 } = loadKerberos();
  try {
    const context = await initializeClient(name, { mechOID: GSS_MECH_OID_SPNEGO });
    return tokenOf(await context.step("") ?? "", { context, service });
  } catch (general) {
    // SPNEGO may only say that it has no mechanism, and Kerberos then says why.
    const cause = await initializeClient(name, { mechOID: GSS_MECH_OID_KRB5 }).then((context) => context.step(""))
      .then(() => general, (error) => error);
    const remedy = remedyFor(cause, { isRealmUnused: name !== service && service.includes("@") });
    throw usageError(
      phrase`there is no Kerberos ticket for ${service} (${messageOf(cause).trim()})${remedy}`,
    );
  }
}

/** A ticket begins with its version, 5, and its realm, in DER and unencrypted (RFC 4120 §5.3). NTLM's token has none. */
function ticketRealmIn(token: string): string | undefined {
  const hex = Buffer.from(token, "base64").toString("hex");
  const [, length, rest] = /^(?:..)*?a003020105a1[0-7].1b([0-7].)(.*)/.exec(hex) ?? [];
  return rest && Buffer.from(rest, "hex").toString("utf8", 0, parseInt(length, 16));
}

function tokenOf(token: string, login: { context: Context; service: string }): NegotiateToken {
  return {
    token,
    async next(challenge, { signal }) {
      if (login.context.contextComplete) return undefined;
      // The system takes a proxy's refusal for an error.
      const answer = await inTurn(login.service, signal, () => login.context.step(challenge).catch(ignore));
      return answer ? tokenOf(answer, login) : undefined;
    },
  };
}

/** The package gives only the system's words, so a cause that is not known here gets no remedy. */
function remedyFor(cause: unknown, { isRealmUnused }: { isRealmUnused: boolean }): Phrase {
  if (/not found in Kerberos database/i.test(messageOf(cause))) {
    return phrase`; ${see("upstreamSpn")}${isRealmUnused ? `; ${TO_CHOOSE_A_REALM}` : ""}`;
  }
  return /no kerberos credentials|credentials cache|ticket expired/i.test(messageOf(cause)) ? "; run kinit" : "";
}

function inTurn<T>(service: string, signal: AbortSignal, call: () => Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    let isWanted = true;
    const timer = setTimeout(() => giveUp(), TIMEOUT_MS);
    const giveUp = (): void => {
      isWanted = false;
      clearTimeout(timer);
      reject(new Error(`no ticket for ${service} came in time; is the Kerberos server in reach?`));
    };
    signal.addEventListener("abort", giveUp);
    const turn = (queues.get(service) ?? Promise.resolve()).then(async () => isWanted && resolve(await call()))
      .catch(reject).finally(() => {
        clearTimeout(timer);
        if (queues.get(service) === turn) queues.delete(service);
      }).catch(ignore);
    queues.set(service, turn);
  });
}
