// Digest authentication. Sections are those of RFC 7616.

import { md5 } from "@noble/hashes/legacy.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex } from "@noble/hashes/utils.js";
import type { Login } from "../../http/basic.ts";
import type { Challenge } from "../../http/challenge.ts";
import { toBytes } from "../../text.ts";
import { loginFor, type Nonce, type Occasion, type Scheme, type Step } from "./scheme.ts";

/** Strongest first. */
const HASHES = new Map([["sha-256", sha256], ["md5", md5]]);
const MAX_SPARE_NONCES = 16;

export const DIGEST: Scheme = {
  name: "digest",
  isTiedToConnection: false,
  begin(challenges, occasion) {
    if (/[^\x20-\x7e\x80-\xff]/.test(loginFor(occasion).name)) throw new Error("the name has a control character");
    if (challenges.length > 0) return stepOf(strongestOf(challenges), occasion);
    // Two requests with one nonce could arrive out of order, which looks like a replay. So each borrows one.
    const spare = occasion.nonces.pop();
    return spare && stepOf(spare, occasion);
  },
};

function stepOf(nonce: Nonce, occasion: Occasion): Step {
  const isReused = nonce.uses++ > 0;
  const clientNonce = bytesToHex(crypto.getRandomValues(new Uint8Array(16)));
  return {
    credentials: digestCredentials(nonce, loginFor(occasion), { ...occasion, clientNonce }),
    hasPassword: true,
    next(challenges) {
      const isStale = challenges.some(({ parameters }) => parameters.get("stale")?.toLowerCase() === "true");
      if (isStale) return stepOf(strongestOf(challenges), occasion);
      // A proxy that has forgotten a nonce need not call it stale.
      if (!isReused || challenges.length === 0) return undefined;
      return { ...stepOf(strongestOf(challenges), occasion), followsRefusal: true };
    },
    onPassed() {
      // Without `qop` there is no count, and a second use would be a replay.
      if (hasQop(nonce.challenge) && occasion.nonces.length < MAX_SPARE_NONCES) occasion.nonces.push(nonce);
    },
  };
}

function strongestOf(challenges: readonly Challenge[]): Nonce {
  const usable = challenges.filter((challenge) =>
    challenge.parameters.has("nonce") && (hasQop(challenge) || !challenge.parameters.has("qop"))
  );
  for (const hashName of HASHES.keys()) {
    const challenge = usable.find((candidate) => algorithmOf(candidate).hashName === hashName);
    if (challenge) return { challenge, uses: 0 };
  }
  throw new Error("its Digest challenge allows neither SHA-256 nor MD5 with qop=auth");
}

/** §3.4 */
export function digestCredentials(
  { challenge, uses }: Nonce,
  { name, secret }: Login,
  { method, uri, clientNonce }: { method: string; uri: string; clientNonce: string },
): string {
  const { realm = "", nonce, opaque, algorithm, userhash } = Object.fromEntries(challenge.parameters);
  const { hashName, isSession } = algorithmOf(challenge);
  const hash = (...parts: string[]): string => bytesToHex(HASHES.get(hashName)!(toBytes(parts.join(":"))));
  const key = isSession ? hash(hash(name, realm, secret), nonce, clientNonce) : hash(name, realm, secret);
  const count = uses.toString(16).padStart(8, "0");
  const response = hash(key, nonce, ...hasQop(challenge) ? [count, clientNonce, "auth"] : [], hash(method, uri));
  const hidesName = userhash?.toLowerCase() === "true";
  return [
    `Digest username=${quoted(hidesName ? hash(name, realm) : name)}`,
    `realm=${quoted(realm)}`,
    `uri=${quoted(uri)}`,
    ...algorithm ? [`algorithm=${algorithm}`] : [],
    `nonce=${quoted(nonce)}`,
    ...hasQop(challenge) ? [`nc=${count}`, `cnonce="${clientNonce}"`, "qop=auth"] : [],
    `response="${response}"`,
    ...opaque === undefined ? [] : [`opaque=${quoted(opaque)}`],
    ...hidesName ? ["userhash=true"] : [],
  ].join(", ");
}

function algorithmOf({ parameters }: Challenge): { hashName: string; isSession: boolean } {
  const name = parameters.get("algorithm")?.toLowerCase() ?? "md5";
  return { hashName: name.replace(/-sess$/, ""), isSession: name.endsWith("-sess") };
}

function hasQop({ parameters }: Challenge): boolean {
  return parameters.get("qop")?.toLowerCase().split(/[ ,]+/).includes("auth") ?? false;
}

function quoted(text: string): string {
  return `"${text.replace(/["\\]/g, "\\$&")}"`;
}
