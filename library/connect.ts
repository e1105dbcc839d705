import { withFilesRead } from "../adapters/files.ts";
import { loadKerberos } from "../adapters/kerberos.ts";
import { networkOf } from "../adapters/network.ts";
import type { Runtime } from "../adapters/runtime.ts";
import { connect, type ConnectOptions, type Tunnel, tunnelOpener } from "../core/connect.ts";

/** Checks the options at once, and gives the function that opens a tunnel. */
export function openerOn(runtime: Runtime, options: ConnectOptions): ReturnType<typeof tunnelOpener> {
  return tunnelOpener(prepared(options), networkOf(runtime));
}

export async function connectOn(runtime: Runtime, target: string, options: ConnectOptions): Promise<Tunnel> {
  return await connect(target, prepared(options ?? {}), networkOf(runtime));
}

function prepared(options: ConnectOptions): ConnectOptions {
  if (String(options.upstreamAuth).toLowerCase() === "negotiate") loadKerberos();
  return withFilesRead(options);
}
