/**
 * Underpass on `Deno.listen`.
 *
 * @module
 */

import { deno } from "./adapters/deno/runtime.ts";
import { connectOn } from "./library/connect.ts";
import type { ConnectOptions, ProxyServer, ServeOptions, Tunnel } from "./library/public.ts";
import { serveOn } from "./library/serve.ts";

export * from "./library/public.ts";

/** Starts a proxy. A bad option rejects at once, and names itself. */
export function serve(options?: ServeOptions): Promise<ProxyServer> {
  return serveOn(deno, options);
}

/** Opens a tunnel to `"host:port"` through a proxy. A refusal rejects with a `ProxyError`. */
export function connect(target: string, options: ConnectOptions): Promise<Tunnel> {
  return connectOn(deno, target, options);
}
