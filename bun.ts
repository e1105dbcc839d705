/**
 * Underpass on `Bun.listen`.
 *
 * @module
 */

import { bun, handlersFor } from "./adapters/bun/runtime.ts";
import { networkOf } from "./adapters/network.ts";
import { connectOn } from "./library/connect.ts";
import { createProxyOn } from "./library/embedded.ts";
import type {
  ConnectOptions,
  EmbeddedOptions,
  EmbeddedProxy,
  Network,
  ProxyServer,
  ServeOptions,
  Tunnel,
} from "./library/public.ts";
import { serveOn } from "./library/serve.ts";

export * from "./library/public.ts";

/** Starts a proxy. A bad option rejects at once, and names itself. */
export function serve(options?: ServeOptions): Promise<ProxyServer> {
  return serveOn(bun, options);
}

/** Makes a proxy without a listener, to be given connections or attached to a server. A bad option throws. */
export function createProxy(options?: EmbeddedOptions, network?: Network): EmbeddedProxy {
  return createProxyOn(bun, options, network);
}

/** The `socket` for `Bun.listen`, which must also be given `allowHalfOpen: true`. The handlers use each socket's `data`. */
export function socketHandlers(
  proxy: Pick<EmbeddedProxy, "handle">,
  // deno-lint-ignore no-explicit-any
): Record<"open" | "data" | "drain" | "end" | "close" | "error", (...args: any[]) => void> {
  return handlersFor((socket, peer) => proxy.handle(socket, peer)) as ReturnType<typeof socketHandlers>;
}

/** This runtime's lookups, dials and TLS, to give to `underpass/core` or to wrap. */
export const network: Network = networkOf(bun);

/** Opens a tunnel to `"host:port"` through a proxy. A refusal rejects with a `ProxyError`. */
export function connect(target: string, options: ConnectOptions): Promise<Tunnel> {
  return connectOn(bun, target, options);
}
