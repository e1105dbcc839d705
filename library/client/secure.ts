import type { Buffer } from "node:buffer";
import tls, { type ConnectionOptions, type SecureContext, type TLSSocket } from "node:tls";
import { isTlsFailure, tlsError, verifyAgainst } from "../../adapters/tls/handshake.ts";
import { remember } from "../../core/bounded.ts";
import { noAnswer, ProxyError } from "../../core/errors.ts";
import type { Target } from "../../core/policy/target.ts";
import { type HeldSocket, holdSocket, rewordErrors, type SocketOptions } from "./held_socket.ts";

/** As many as `https.Agent` keeps sessions for. */
const MAX_REMEMBERED = 100;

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

  /**
   * Options that do not load throw before anything is dialled. `sameAs` is equal for connections to one server with the
   * same trust and identity, and only those share a session.
   */
  hold(target: Target, options: SocketOptions, sameAs?: string): HeldSocket {
    const { ca, cert, key } = this.#credentials;
    options.ca ??= ca;
    if (!options.cert && !options.key && !options.pfx) Object.assign(options, { cert, key });
    const kept = sameAs && this.#remembered.get(sameAs) ||
      { secureContext: options.secureContext ?? tls.createSecureContext(options) };
    options.secureContext = kept.secureContext;
    options.session ??= kept.session;
    const flawOf = verifyAgainst(target.host, options);
    const held = holdSocket(target, options, true);
    const secured = held.socket as TLSSocket;
    guardHandshake(secured, flawOf, this.#timeoutMs);
    if (!sameAs) return held;
    remember(this.#remembered, MAX_REMEMBERED, sameAs, kept);
    secured.on("session", (session) => kept.session = session)
      .once("close", (hadError) => hadError && (kept.session = undefined));
    return held;
  }
}

/** Until the server is verified, nothing is written, time is kept, and a failure of TLS is a `ProxyError`. */
function guardHandshake(secured: TLSSocket, flawOf: (secured: TLSSocket) => unknown, timeoutMs: number): void {
  const { _write, _writev } = secured;
  let write: (() => void) | undefined;
  let timer: ReturnType<typeof setTimeout> | undefined;
  secured._write = (...args) => void (write = () => _write.apply(secured, args));
  secured._writev = (...args) => void (write = () => _writev!.apply(secured, args));
  const stopRewording = rewordErrors(
    secured,
    (error) =>
      !(error instanceof ProxyError) && (secured.authorizationError || isTlsFailure(error)) ? tlsError(error) : error,
  );
  secured.once("connect", () => {
    if (timeoutMs > 0) timer = setTimeout(() => secured.destroy(noAnswer()), timeoutMs);
  }).once("close", () => clearTimeout(timer)).once("secureConnect", () => {
    clearTimeout(timer);
    const flaw = flawOf(secured);
    if (flaw) return secured.destroy(tlsError(flaw instanceof Error ? flaw : { code: flaw, reason: flaw }));
    stopRewording();
    Object.assign(secured, { _write, _writev });
    write?.();
  });
}
