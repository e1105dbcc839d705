// Tokens for Negotiate, made of the user's ticket or Windows sign-on by the optional `kerberos` package.

import process from "node:process";
import { badOption, ignore, messageOf, usageError } from "../core/errors.ts";
import type { NegotiateToken, Network } from "../core/network.ts";
import type { LoginSettings } from "../core/outbound/login/scheme.ts";
import { type Phrase, phrase, see } from "../core/phrase.ts";
import { requirerOf } from "./optional.ts";
import { isPermitted } from "./permissions.ts";

const TIMEOUT_MS = 10_000;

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
export function checkKerberos({ scheme, service }: LoginSettings): void {
  if ((scheme === "negotiate" || scheme === "auto") && service?.includes("@") && process.platform !== "win32") {
    throw badOption("upstreamSpn", "Kerberos takes no realm here; name it under [domain_realm] in krb5.conf");
  }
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
    const { initializeClient, GSS_MECH_OID_SPNEGO, GSS_MECH_OID_KRB5 } = loadKerberos();
    // GSSAPI writes HTTP@host.
    const name = process.platform === "win32" ? service : service.replace("/", "@");
    try {
      const context = await initializeClient(name, { mechOID: GSS_MECH_OID_SPNEGO });
      return tokenOf(await context.step("") ?? "", { context, service });
    } catch (general) {
      // SPNEGO may only say that it has no mechanism, and Kerberos then says why.
      const cause = await initializeClient(name, { mechOID: GSS_MECH_OID_KRB5 }).then((context) => context.step(""))
        .then(() => general, (error) => error);
      throw usageError(
        phrase`there is no Kerberos ticket for ${service} (${messageOf(cause).trim()})${remedyFor(cause)}`,
      );
    }
  });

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
function remedyFor(cause: unknown): Phrase {
  if (/not found in Kerberos database/i.test(messageOf(cause))) return phrase`; ${see("upstreamSpn")}`;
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
