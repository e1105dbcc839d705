// Certificates made afresh for each run, so that no key is kept in the repository and none expires.

import { Buffer } from "node:buffer";
import { generateKeyPairSync, randomBytes, sign } from "node:crypto";

const DAY = 86_400_000;

function der(tag, ...parts) {
  const body = Buffer.concat(parts.map((part) => Buffer.from(part)));
  const { length } = body;
  const size = length < 128 ? [length] : length < 256 ? [0x81, length] : [0x82, length >> 8, length & 255];
  return Buffer.concat([Buffer.from([tag, ...size]), body]);
}

const sequence = (...parts) => der(0x30, ...parts);
const oid = (hex) => der(6, Buffer.from(hex, "hex"));
const time = (ms) => der(0x17, new Date(ms).toISOString().replace(/^\d\d|[-:T]|\.\d+/g, ""));
const name = (text) => sequence(der(0x31, sequence(oid(text ? "550403" : "55040a"), der(0x0c, text || "nameless"))));
const extension = (id, value) => sequence(oid(id), der(4, value));
const ECDSA_SHA256 = sequence(oid("2a8648ce3d040302"));

/** Without an `issuer`, it is a certificate authority. `names` are DNS names or IPv4 addresses. */
export function certificate(commonName, { issuer = undefined, names = [], expired = false } = {}) {
  const { publicKey, privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const altNames = names.map((text) =>
    /^[\d.]+$/.test(text) ? der(0x87, text.split(".").map(Number)) : der(0x82, text)
  );
  const body = sequence(
    der(0xa0, der(2, [2])),
    der(2, [1], randomBytes(8)),
    ECDSA_SHA256,
    name(issuer?.commonName ?? commonName),
    sequence(time(Date.now() - 2 * DAY), time(Date.now() + (expired ? -DAY : DAY))),
    name(commonName),
    publicKey.export({ type: "spki", format: "der" }),
    der(
      0xa3,
      sequence(
        extension("551d13", issuer ? sequence() : sequence(der(1, [0xff]))),
        ...names.length ? [extension("551d11", sequence(...altNames))] : [],
      ),
    ),
  );
  const key = privateKey.export({ type: "pkcs8", format: "pem" });
  const whole = sequence(body, ECDSA_SHA256, der(3, [0], sign("sha256", body, issuer?.key ?? key)));
  const lines = whole.toString("base64").match(/.{1,64}/g).join("\n");
  return { commonName, key, cert: `-----BEGIN CERTIFICATE-----\n${lines}\n-----END CERTIFICATE-----\n` };
}

export const ca = certificate("Test CA");
export const server = certificate("server", {
  issuer: ca,
  names: ["origin.test", "proxy.test", "localhost", "127.0.0.1"],
});
