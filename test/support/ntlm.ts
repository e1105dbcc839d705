// The server's side of NTLMv2, with Node's own HMAC, for fake proxies.

import { Buffer } from "node:buffer";
import { createHmac } from "node:crypto";
import { md4 } from "../../core/outbound/login/md4.ts";

const hex = (text) => Buffer.from(text.replaceAll(" ", ""), "hex");
const sign = (key, ...parts) => createHmac("md5", key).update(Buffer.concat(parts)).digest();

/** That of MS-NLMP §4.2.4.3. */
export const SPEC_CHALLENGE = hex(
  "4e544c4d53535000 02000000 0c000c0038000000 33828ae2 0123456789abcdef 0000000000000000 2400240044000000" +
    "060070170000000f 530065007200760065007200 02000c0044006f006d00610069006e00 01000c00530065007200760065007200 00000000",
);

/** The same with a timestamp, as Windows sends it. */
export const CHALLENGE = Buffer.concat([SPEC_CHALLENGE.subarray(0, -4), hex("07000800 0090d336b734c301 00000000")]);
CHALLENGE.writeUInt32LE(0x30_0030, 40);

export const CHALLENGE_REPLY = `HTTP/1.1 407 Log in\r\nProxy-Authenticate: NTLM ${
  CHALLENGE.toString("base64")
}\r\nContent-Length: 4\r\n\r\npage`;

export function partsOf(message) {
  const bytes = Buffer.from(message);
  const part = (at) => bytes.subarray(bytes.readUInt32LE(at + 4)).subarray(0, bytes.readUInt16LE(at));
  return { lm: part(12), nt: part(20), domain: part(28).toString("utf16le"), user: part(36).toString("utf16le") };
}

/** Whether the answer to `CHALLENGE` proves the password, and signs all three messages. */
export function isRightAnswer({ first, answer }, password) {
  const { nt, domain, user } = partsOf(answer);
  const key = sign(md4(Buffer.from(password, "utf16le")), Buffer.from(user.toUpperCase() + domain, "utf16le"));
  const proof = sign(key, CHALLENGE.subarray(24, 32), nt.subarray(16));
  const mic = sign(sign(key, proof), first, CHALLENGE, Buffer.from(answer).fill(0, 72, 88));
  return proof.equals(nt.subarray(0, 16)) && mic.equals(answer.subarray(72, 88)) &&
    nt.includes(hex("06000400 02000000"));
}
