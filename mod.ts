/**
 * An HTTP CONNECT proxy and client, on the sockets of whichever runtime is running: Node, Deno or Bun.
 *
 * @module
 */

import { runtime } from "./adapters/current.ts";
import { connectOn } from "./library/connect.ts";
import type { ConnectOptions, ProxyServer, ServeOptions, Tunnel } from "./library/public.ts";
import { serveOn } from "./library/serve.ts";

export * from "./library/public.ts";

/** Starts a proxy. A bad option rejects at once, and names itself. */
export function serve(options?: ServeOptions): Promise<ProxyServer> {
  return serveOn(runtime, options);
}

/** Opens a tunnel to `"host:port"` through a proxy. A refusal rejects with a `ProxyError`. */
export function connect(target: string, options: ConnectOptions): Promise<Tunnel> {
  return connectOn(runtime, target, options);
}
