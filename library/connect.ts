import { withFilesRead } from "../adapters/files.ts";
import { checkKerberos } from "../adapters/kerberos.ts";
import { networkOf } from "../adapters/network.ts";
import type { Runtime } from "../adapters/runtime.ts";
import { connect, type ConnectOptions, type Tunnel, tunnelOpener } from "../core/connect.ts";
import { SETTINGS } from "../core/options/settings.ts";
import { parseOptions } from "../core/options/table.ts";

/** Checks the options at once, and gives the function that opens a tunnel. */
export function openerOn(runtime: Runtime, options: ConnectOptions): ReturnType<typeof tunnelOpener> {
  return tunnelOpener(prepared(options), networkOf(runtime));
}

export async function connectOn(runtime: Runtime, target: string, options: ConnectOptions): Promise<Tunnel> {
  return await connect(target, prepared(options ?? {}), networkOf(runtime));
}

function prepared(options: ConnectOptions): ConnectOptions {
  checkKerberos(parseOptions(SETTINGS, { upstreamAuth: options.upstreamAuth }).upstreamAuth);
  return withFilesRead(options);
}
