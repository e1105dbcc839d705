import type { Buffer } from "node:buffer";
import tls, { type ConnectionOptions, type SecureContext, type TLSSocket } from "node:tls";
import { connectVerified, isTlsFailure, tlsError } from "../../adapters/tls/handshake.ts";
import { remember } from "../../core/bounded.ts";
import { noAnswer, ProxyError } from "../../core/errors.ts";
import type { ClientSocket } from "./socket.ts";

/** As many as `https.Agent` keeps sessions for. */
const MAX_REMEMBERED = 100;

export interface TlsOptions extends ConnectionOptions {
  /** Equal for connections to one server with the same trust and identity. Only those share a session. */
  sameAs?: string;
}

/** The client's own `ca`, `cert` and `key`. */
export type Credentials = Pick<ConnectionOptions, "ca" | "cert" | "key">;

/** Starts TLS on tunnels, under one set of the client's options. */
export class Securer {
  readonly #credentials: Credentials;
  readonly #timeoutMs: number;
  readonly #remembered = new Map<string, { secureContext: SecureContext; session?: Buffer }>();

  /** `timeoutMs` of 0 is no limit. */
  constructor(credentials: Credentials, timeoutMs: number) {
    this.#credentials = credentials;
    this.#timeoutMs = timeoutMs;
  }

  /** Verifies the certificate against `host`. Options that do not load throw before anything is dialled. */
  secure(open: () => ClientSocket, host: string, { sameAs, ...given }: TlsOptions): TLSSocket {
    const { ca, cert, key } = this.#credentials;
    const hasIdentity = given.cert || given.key || given.pfx;
    const options = { ...given, host, ca: given.ca ?? ca, ...!hasIdentity && { cert, key } };
    const kept = sameAs && this.#remembered.get(sameAs) ||
      { secureContext: given.secureContext ?? tls.createSecureContext(options) };
    const tunnel = open();
    let secured: TLSSocket;
    try {
      secured = over(tunnel, { ...kept, ...options, secureContext: kept.secureContext }, this.#timeoutMs);
    } catch (error) {
      tunnel.destroy();
      throw error;
    }
    if (!sameAs) return secured;
    remember(this.#remembered, MAX_REMEMBERED, sameAs, kept);
    return secured.on("session", (session) => kept.session = session).on("error", () => kept.session = undefined);
  }
}

function over(tunnel: ClientSocket, options: ConnectionOptions & { host: string }, timeoutMs: number): TLSSocket {
  let timer: ReturnType<typeof setTimeout> | undefined;
  let emitted: unknown;
  const secured: TLSSocket = connectVerified({ ...options, socket: tunnel }, () => {
    clearTimeout(timer);
    verified();
  }, (cause) => {
    // A second `error` finds no listener in some libraries, and ends the process.
    if (cause === emitted) secured.destroy();
    else secured.destroy(cause instanceof Error ? cause : tlsError({ code: cause, reason: cause }));
  }).prependListener("error", (error) => emitted = error);
  const verified = untilVerified(secured);
  tunnel.putUnder(secured);
  tunnel.once("connect", () => {
    if (timeoutMs > 0) timer = setTimeout(() => secured.destroy(noAnswer()), timeoutMs);
    Object.assign(secured, { connecting: false });
    secured.emit("connect");
    secured.emit("ready");
  });
  return Object.assign(secured, { connecting: true }).once("close", () => {
    clearTimeout(timer);
    tunnel.destroy();
  });
}

/** Until the function that it gives is called, nothing is written, and a failure of TLS is a `ProxyError`. */
function untilVerified(secured: TLSSocket): () => void {
  const { emit, _write, _writev } = secured;
  let write: (() => void) | undefined;
  Object.assign(secured, {
    _write: (...args: Parameters<typeof _write>) => void (write = () => _write.apply(secured, args)),
    _writev: (...args: unknown[]) => void (write = () => Reflect.apply(_writev!, secured, args)),
    emit(event: string, ...args: unknown[]) {
      const isOfTls = event === "error" && !(args[0] instanceof ProxyError) &&
        (secured.authorizationError || isTlsFailure(args[0]));
      return Reflect.apply(emit, secured, isOfTls ? [event, tlsError(args[0])] : [event, ...args]);
    },
  });
  return () => {
    Object.assign(secured, { emit, _write, _writev });
    write?.();
  };
}
