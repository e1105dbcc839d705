// The client's side of NTLMv2. Sections are those of MS-NLMP.

import { hmac } from "@noble/hashes/hmac.js";
import { md5 } from "@noble/hashes/legacy.js";
import { ProxyError } from "../../errors.ts";
import type { Credentials } from "../../http/basic.ts";
import { concat, fromBytes, toBytes } from "../../text.ts";
import { md4 } from "./md4.ts";

const SIGNATURE = "NTLMSSP\0";
const UNICODE = 1;
/** Unicode or OEM text, a target, NTLM, always sign, extended security, a version, and 128-bit keys (§2.2.2.5). */
const FLAGS = 0x2208_8207;
/** Only the protocol's revision is filled in (§2.2.2.10). */
const VERSION = Uint8Array.of(0, 0, 0, 0, 0, 0, 0, 15);
/** §2.2.2.1 */
const AV = { end: 0, flags: 6, timestamp: 7, targetName: 9, channelBindings: 10 };
const HAS_MIC = 2;
const MIC_OFFSET = 72;
const MAX_CHALLENGE_BYTES = 8192;
const MS_FROM_1601_TO_1970 = 11_644_473_600_000;

export const NEGOTIATE: Uint8Array = concat([
  toBytes(SIGNATURE),
  little(1, 4),
  little(FLAGS, 4),
  place(0, 40),
  place(0, 40),
  VERSION,
]);

export interface Challenge {
  readonly bytes: Uint8Array;
  readonly flags: number;
  readonly nonce: Uint8Array;
  /** What the server says of itself, by AV id. */
  readonly facts: ReadonlyMap<number, Uint8Array>;
}

/** §2.2.1.2 */
export function parseChallenge(bytes: Uint8Array): Challenge {
  function part(offset: number, length: number, within = bytes): Uint8Array {
    if (offset + length > within.length) throw malformed();
    return within.subarray(offset, offset + length);
  }
  if (bytes.length > MAX_CHALLENGE_BYTES || fromBytes(part(0, 12)) !== `${SIGNATURE}\x02\0\0\0`) throw malformed();
  const flags = numberIn(part(20, 4));
  const hasFacts = flags & 0x80_0000 && numberIn(part(40, 2)) > 0;
  const list = hasFacts ? part(numberIn(part(44, 4)), numberIn(part(40, 2))) : new Uint8Array(4);
  const facts = new Map<number, Uint8Array>();
  for (let at = 0, id; (id = numberIn(part(at, 2, list))) !== AV.end; at += 4 + facts.get(id)!.length) {
    facts.set(id, part(at + 4, numberIn(part(at + 2, 2, list)), list));
  }
  if ((facts.get(AV.timestamp)?.length ?? 8) !== 8 || (facts.get(AV.flags)?.length ?? 4) !== 4) throw malformed();
  return { bytes, flags, nonce: part(24, 8), facts };
}

interface Occasion {
  /** Such as `HTTP/proxy.example`. */
  service?: string;
  nonce?: Uint8Array;
  /** In ms since 1970. */
  time?: number;
}

/** §3.1.5.1.2 and §3.3.2. The name is `DOMAIN\user` or `DOMAIN/user`. `user@domain` goes whole, without a domain. */
export function authenticate(
  challenge: Challenge,
  { username, password }: Credentials,
  { service, nonce = crypto.getRandomValues(new Uint8Array(8)), time = Date.now() }: Occasion,
): Uint8Array {
  const [, domain = "", user] = /^(?:([^\\/]*)[\\/])?(.*)$/s.exec(username)!;
  const key = sign(md4(utf16(password)), utf16(upperCase(user) + domain));
  // A server that gives its time expects the three messages to be signed.
  const serverTime = challenge.facts.get(AV.timestamp);
  const facts = new Map(challenge.facts);
  if (serverTime) facts.set(AV.flags, little(numberIn(facts.get(AV.flags) ?? []) | HAS_MIC, 4));
  if (service && facts.size > 0) facts.set(AV.channelBindings, new Uint8Array(16)).set(AV.targetName, utf16(service));
  const blob = concat([
    little(0x0101, 8),
    serverTime ?? little(BigInt(time + MS_FROM_1601_TO_1970) * 10_000n, 8),
    nonce,
    new Uint8Array(4),
    ...[...facts].flatMap(([id, value]) => [little(id, 2), little(value.length, 2), value]),
    new Uint8Array(8),
  ]);
  const proof = sign(key, challenge.nonce, blob);
  const lmResponse = serverTime ? new Uint8Array(24) : concat([sign(key, challenge.nonce, nonce), nonce]);

  // No workstation is named, and no session key is sent.
  const texts = [domain, user, "", ""].map(challenge.flags & UNICODE ? utf16 : toBytes);
  const payload = [lmResponse, concat([proof, blob]), ...texts];
  let offset = MIC_OFFSET + 16;
  const message = concat([
    toBytes(SIGNATURE),
    little(3, 4),
    ...payload.map(({ length }) => place(length, (offset += length) - length)),
    little(challenge.flags & FLAGS, 4),
    VERSION,
    new Uint8Array(16),
    ...payload,
  ]);
  if (serverTime) message.set(sign(sign(key, proof), NEGOTIATE, challenge.bytes, message), MIC_OFFSET);
  return message;
}

function sign(key: Uint8Array, ...parts: Uint8Array[]): Uint8Array {
  return hmac(md5, key, concat(parts));
}

/** Where a part of a message lies. */
function place(length: number, offset: number): Uint8Array {
  return concat([little(length, 2), little(length, 2), little(offset, 4)]);
}

function little(value: number | bigint, length: number): Uint8Array {
  const bytes = new Uint8Array(length);
  for (let index = 0, rest = BigInt(value); index < length; index++, rest >>= 8n) bytes[index] = Number(rest & 0xffn);
  return bytes;
}

function numberIn(bytes: Uint8Array | never[]): number {
  return [...bytes].reduceRight((value, byte) => value * 256 + byte, 0);
}

function utf16(text: string): Uint8Array {
  return new Uint8Array(2 * text.length).map((_, index) => text.charCodeAt(index >> 1) >> 8 * (index % 2));
}

/** Windows changes one character for one: "ß" stays. */
function upperCase(text: string): string {
  return text.replace(/./gs, (one) => one.toUpperCase().length === 1 ? one.toUpperCase() : one);
}

function malformed(): ProxyError {
  return new ProxyError("http_protocol_error", "its NTLM challenge is malformed");
}
