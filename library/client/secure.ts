import type { ConnectionOptions, TLSSocket } from "node:tls";
import { connectVerified, tlsError } from "../../adapters/tls/handshake.ts";
import { connectionLost, noAnswer, ProxyError } from "../../core/errors.ts";
import type { ClientSocket } from "./socket.ts";

/** Starts TLS on a tunnel, and verifies the certificate against `options.host`. `timeoutMs` of 0 is no limit. */
export function secure(
  tunnel: ClientSocket,
  options: ConnectionOptions & { host: string },
  timeoutMs: number,
): Promise<TLSSocket> {
  let timer: ReturnType<typeof setTimeout> | undefined;
  return new Promise<TLSSocket>((resolve, reject) => {
    if (timeoutMs > 0) timer = setTimeout(() => reject(noAnswer()), timeoutMs);
    tunnel.on("error", reject);
    const secured = connectVerified({ ...options, socket: tunnel }, resolve, reject);
    // Over a stream, a TLS socket has no handle of its own for these to act on.
    secured.ref = () => (tunnel.ref(), secured);
    secured.unref = () => (tunnel.unref(), secured);
    secured.on("close", () => {
      tunnel.destroy();
      reject(connectionLost());
    });
  }).catch((error) => {
    tunnel.destroy();
    throw error instanceof ProxyError ? error : tlsError(error);
  }).finally(() => clearTimeout(timer));
}
