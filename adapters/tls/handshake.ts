// TLS over any socket, with node:tls on every runtime. Deno's own listener cannot ask for a client certificate, and
// neither it nor Bun's can begin after a PROXY header.

import { constants, createHash } from "node:crypto";
import { isIP } from "node:net";
import tls from "node:tls";
import { makeRoom } from "../../core/bounded.ts";
import { connectionLost, messageOf, ProxyError } from "../../core/errors.ts";
import type { Network, Socket } from "../../core/network.ts";
import { option, phrase, see } from "../../core/phrase.ts";
import { codeOf } from "../errors.ts";
import { IS_SUPPORTED, requireVersionFor } from "../versions.ts";
import { TlsBridge } from "./bridge.ts";

type Credentials = Parameters<NonNullable<Network["acceptTls"]>>[1];

const MAX_SPARE_SERVERS = 16;
const MAX_VERIFIED_CERTIFICATES = 10_000;
const OF_CERTIFICATES = /CERT|SELF_SIGNED|UNABLE_TO|UNKNOWN_CA/;

/**
 * Only a `tls.Server` verifies client certificates, and it does not say which connection a handshake belongs to. So
 * each server here does one handshake at a time.
 */
const spareServers = new WeakMap<Credentials, tls.Server[]>();

/** Digests of a CA and a client certificate that passed a full handshake together. */
const verifiedPairs = new Set<string>();

function createServer({ cert, key, clientCa, http2 }: Credentials): tls.Server {
  const verify = clientCa !== undefined;
  return tls.createServer({
    cert,
    key,
    ca: clientCa,
    requestCert: verify,
    // A runtime that hangs up itself does not say why, so we act on its verdict, where that is tested.
    rejectUnauthorized: verify && !IS_SUPPORTED,
    secureOptions: verify ? constants.SSL_OP_NO_TICKET : 0,
    minVersion: "TLSv1.2",
    ALPNProtocols: http2 ? ["h2", "http/1.1"] : ["http/1.1"],
  });
}

export async function acceptTls(
  transport: Socket,
  credentials: Credentials,
): Promise<{ socket: Socket; commonName?: string }> {
  const spare = spareServers.get(credentials) ?? [];
  spareServers.set(credentials, spare);
  const server = spare.pop() ?? createServer(credentials);
  const bridge = new TlsBridge(transport);
  const secured = await handshake(bridge, (resolve, reject) => {
    server.once("secureConnection", resolve).on("tlsClientError", reject).emit("connection", bridge.ciphertext);
  });
  // After a failure the server is dropped instead, as it may yet report on that connection.
  if (spare.length < MAX_SPARE_SERVERS) spare.push(server.removeAllListeners("tlsClientError"));
  if (!credentials.clientCa) return { socket: bridge };

  const subject = verifiedCertificate(secured, credentials.clientCa)?.subject;
  if (!subject) {
    const detail = secured.getPeerCertificate()?.raw
      ? phrase`it is not trusted by ${option("tlsClientCa")} (${String(secured.authorizationError ?? "expired")})`
      : "it sent none";
    bridge.destroy(false);
    throw new ProxyError("tls_certificate_error", "the client has no valid certificate", { detail });
  }
  return { socket: bridge, commonName: typeof subject.CN === "string" ? subject.CN : undefined };
}

/**
 * A resumed session skips verification, and Deno resumes sessions from any server in the process, even when told not to.
 */
function verifiedCertificate(secured: tls.TLSSocket, ca: string): tls.PeerCertificate | undefined {
  const certificate = secured.authorized ? secured.getPeerCertificate() : undefined;
  if (!certificate?.raw || !(Date.parse(certificate.valid_to) > Date.now())) return undefined;
  const pair = createHash("sha256").update(ca).update(certificate.raw).digest("base64");
  if (!verifiedPairs.delete(pair) && secured.isSessionReused()) return undefined;
  makeRoom(verifiedPairs, MAX_VERIFIED_CERTIFICATES);
  verifiedPairs.add(pair);
  return certificate;
}

export async function connectTls(transport: Socket, { host, ca }: { host: string; ca?: string }): Promise<Socket> {
  requireVersionFor("TLS");
  const bridge = new TlsBridge(transport);
  const options = { socket: bridge.ciphertext, host, ca };
  const flawOf = verifyAgainst(host, options);
  await handshake(bridge, (resolve, reject) => {
    const secured = tls.connect(options).on("error", reject).once("secureConnect", () => {
      const flaw = flawOf(secured);
      return flaw ? reject(flaw) : resolve(secured);
    });
  }).catch((error: ProxyError) => {
    const { code, message, cause, detail = "" } = error;
    throw code === "tls_certificate_error"
      ? new ProxyError(code, message, { cause, detail: phrase`${detail}; ${see("upstreamCa")}` })
      : error;
  });
  return bridge;
}

/**
 * Sets these options of `tls.connect` to check the certificate against `host`, wherever the socket connects to. The
 * function that it gives checks the verdict again after the handshake, as runtimes differ on it, and gives the flaw if
 * there is one. Only the caller's own option lifts the check, and no variable.
 */
export function verifyAgainst(host: string, options: tls.ConnectionOptions): (secured: tls.TLSSocket) => unknown {
  const { checkServerIdentity = tls.checkServerIdentity } = options;
  const servername = options.servername || (isIP(host) ? undefined : host);
  const rejectUnauthorized = options.rejectUnauthorized !== false;
  let isNameChecked = false;
  const checkName = (_: unknown, certificate: tls.PeerCertificate): Error | undefined => {
    const mismatch = checkServerIdentity(servername ?? host, certificate);
    isNameChecked = !mismatch;
    return mismatch;
  };
  Object.assign(options, { servername, rejectUnauthorized, checkServerIdentity: checkName });
  return (secured) => {
    if (!rejectUnauthorized) return undefined;
    if (!secured.authorized) return secured.authorizationError ?? "UNABLE_TO_VERIFY";
    // A session that the caller resumes was checked when it was made.
    if (isNameChecked || options.session !== undefined && secured.isSessionReused()) return undefined;
    return checkName(host, secured.getPeerCertificate());
  };
}

function handshake(
  bridge: TlsBridge,
  start: (resolve: (secured: tls.TLSSocket) => void, reject: (cause: unknown) => void) => void,
): Promise<tls.TLSSocket> {
  return new Promise<tls.TLSSocket>((resolve, reject) => {
    bridge.onTransportEnd = () => reject(connectionLost());
    start((secured) => {
      bridge.attach(secured);
      resolve(secured);
    }, reject);
  }).catch((cause) => {
    bridge.destroy(false);
    throw tlsError(cause);
  });
}

export function isTlsFailure(error: unknown): boolean {
  return OF_CERTIFICATES.test(codeOf(error)) || /SSL|TLS|EPROTO/.test(codeOf(error));
}

export function tlsError(cause: unknown): ProxyError {
  const isCertificate = OF_CERTIFICATES.test(codeOf(cause));
  // Node 24 adds advice on a flag of its own, which would not help here.
  const [detail] = String(Object(cause).reason ?? messageOf(cause)).trim().split("; if the root CA");
  return isCertificate
    ? new ProxyError("tls_certificate_error", "the TLS certificate was not accepted", { cause, detail })
    : new ProxyError("tls_protocol_error", "the TLS handshake failed", { cause, detail });
}
