// Tokens for Negotiate, made of the user's ticket by the optional `kerberos` package.

import { createRequire } from "node:module";
import process from "node:process";
import { ignore, messageOf, usageError } from "../core/errors.ts";
import type { Network } from "../core/network.ts";

const TIMEOUT_MS = 10_000;

interface Kerberos {
  GSS_MECH_OID_SPNEGO: number;
  initializeClient(
    service: string,
    options: { mechOID: number },
  ): Promise<{ step(challenge: string): Promise<string> }>;
}

let kerberos: Kerberos | undefined;
/** The last lookup for each service. Each blocks a thread of the pool that also looks up names, so they take turns. */
const queues = new Map<string, Promise<unknown>>();

export function loadKerberos(): Kerberos {
  try {
    // Code from JSR is in no folder of the user's.
    const from = import.meta.url.startsWith("file:") ? import.meta.url : `${process.cwd()}/`;
    return kerberos ??= createRequire(from)("kerberos") as Kerberos;
  } catch (cause) {
    throw usageError(
      "`upstreamAuth`: negotiate needs the kerberos package; install it beside Underpass, as with: " +
        `npm install kerberos (${messageOf(cause).split("\n")[0]})`,
      cause,
    );
  }
}

export const negotiate: NonNullable<Network["negotiate"]> = (service, { signal }) =>
  new Promise((resolve, reject) => {
    let isWanted = true;
    const timer = setTimeout(() => giveUp(), TIMEOUT_MS);
    const giveUp = (): void => {
      isWanted = false;
      clearTimeout(timer);
      reject(new Error(`no ticket for ${service} came in time; is the Kerberos server in reach?`));
    };
    signal.addEventListener("abort", giveUp);
    const turn = (queues.get(service) ?? Promise.resolve()).then(async () =>
      isWanted && resolve(await tokenFor(service))
    )
      .catch(reject).finally(() => {
        clearTimeout(timer);
        if (queues.get(service) === turn) queues.delete(service);
      }).catch(ignore);
    queues.set(service, turn);
  });

async function tokenFor(service: string): Promise<string> {
  const { initializeClient, GSS_MECH_OID_SPNEGO: mechOID } = loadKerberos();
  // GSSAPI writes HTTP@host, and takes the realm from its own config.
  const name = process.platform === "win32" ? service : service.replace(/^([^/@]+)\/([^@]+).*/, "$1@$2");
  try {
    return await (await initializeClient(name, { mechOID })).step("");
  } catch (error) {
    const remedy = /not found in Kerberos database/i.test(messageOf(error)) ? "see --upstream-spn" : "run kinit";
    throw new Error(`there is no Kerberos ticket for ${service} (${messageOf(error).trim()}); ${remedy}`);
  }
}
