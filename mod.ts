/**
 * An HTTP CONNECT proxy and client, on the sockets of whichever runtime is running: Node, Deno or Bun.
 *
 * @module
 */

import { runtime } from "./adapters/current.ts";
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
  return serveOn(runtime, options);
}

/** Makes a proxy without a listener, to be given connections or attached to a server. A bad option throws. */
export function createProxy(options?: EmbeddedOptions, network?: Network): EmbeddedProxy {
  return createProxyOn(runtime, options, network);
}

/** This runtime's lookups, dials and TLS, to give to `underpass/core` or to wrap. */
export const network: Network = networkOf(runtime);

/** Opens a tunnel to `"host:port"` through a proxy. A refusal rejects with a `ProxyError`. */
export function connect(target: string, options: ConnectOptions): Promise<Tunnel> {
  return connectOn(runtime, target, options);
}
