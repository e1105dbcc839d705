import type { Duplex } from "node:stream";
import type { TlsOptions } from "./secure.ts";
import type { PeerReset } from "./system_errors.ts";
import type { TunnelOptions } from "./tunnels.ts";

export interface OpenOptions extends TunnelOptions {
  tls?: TlsOptions;
  wordReset?(reset: PeerReset): Error;
}

/** Opens a tunnel, with TLS if there are options for it. It is still connecting. Bad arguments throw. */
export type Opener = (host: string, port: number, options: OpenOptions) => Duplex;

/** Resolves at `event`, and rejects at an error. `signal` cancels only the attempt. */
export function established<T extends Duplex>(socket: T, event: string, signal?: AbortSignal | null): Promise<T> {
  return new Promise((resolve, reject) => {
    const fail = (error: unknown): void => {
      signal?.removeEventListener("abort", abort);
      socket.destroy();
      reject(error);
    };
    const abort = (): void => fail(signal!.reason);
    signal?.addEventListener("abort", abort);
    socket.on("error", fail).once(event, () => {
      signal?.removeEventListener("abort", abort);
      resolve(socket.off("error", fail));
    });
    if (signal?.aborted) abort();
  });
}
