import { createPrivateKey, createPublicKey, X509Certificate } from "node:crypto";
import tls from "node:tls";
import { messageOf, usageError } from "../../core/errors.ts";
import { option, phrase } from "../../core/phrase.ts";

/** Finds at start-up what would otherwise fail every handshake. */
export function checkCredentials({ cert, key }: { cert: string; key: string }, names = ["tlsCert", "tlsKey"]): void {
  const spki = { type: "spki", format: "pem" } as const;
  try {
    // Deno's node:tls takes a key that is not the certificate's without complaint.
    if (createPublicKey(createPrivateKey(key)).export(spki) !== new X509Certificate(cert).publicKey.export(spki)) {
      throw new Error("the key is not the certificate's");
    }
    tls.createSecureContext({ cert, key });
  } catch (cause) {
    throw usageError(
      phrase`${option(names[0])} and ${option(names[1])} do not load as a pair: ${messageOf(cause)}`,
      cause,
    );
  }
}

export function checkCertificate(pem: string): void {
  try {
    new X509Certificate(pem);
  } catch (cause) {
    throw usageError(`the certificate does not load: ${messageOf(cause)}`, cause);
  }
}
