import { withFilesRead } from "../adapters/files.ts";
import { loadKerberos } from "../adapters/kerberos.ts";
import { networkOf } from "../adapters/network.ts";
import type { Runtime } from "../adapters/runtime.ts";
import { type ConnectOptions, tunnelOpener } from "../core/connect.ts";
import type { Duplex } from "../core/network.ts";

/** An open tunnel. */
export interface Tunnel extends Duplex {
  /** The fields of the proxy's answer. A SOCKS proxy gives none. */
  readonly headers: Headers;
}

/** Checks the options at once, and gives the function that opens a tunnel. */
export function openerOn(runtime: Runtime, options: ConnectOptions): ReturnType<typeof tunnelOpener> {
  const open = tunnelOpener(withFilesRead(options), networkOf(runtime));
  if (options.upstreamAuth?.toLowerCase() === "negotiate") loadKerberos();
  return open;
}

export async function connectOn(runtime: Runtime, target: string, options: ConnectOptions): Promise<Tunnel> {
  let headers = new Headers();
  const channel = await openerOn(runtime, options ?? {})(target, (answer) => headers = answer.headers);
  // Nothing of ours keeps time for this tunnel, so it cannot wait for it to grow old.
  channel.keepAlive();
  const { readable, writable } = channel.detach();
  return { readable, writable, headers };
}
