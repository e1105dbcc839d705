import { withFilesRead } from "../adapters/files.ts";
import { networkOf } from "../adapters/network.ts";
import type { Runtime } from "../adapters/runtime.ts";
import { type ConnectOptions, tunnelOpener } from "../core/client.ts";
import type { Duplex } from "../core/network.ts";

export async function connectOn(runtime: Runtime, target: string, options: ConnectOptions): Promise<Duplex> {
  const channel = await tunnelOpener(withFilesRead(options ?? {}), networkOf(runtime))(target);
  // Nothing of ours keeps time for this tunnel, so it cannot wait for it to grow old.
  channel.keepAlive();
  const { readable, writable } = channel.detach();
  return { readable, writable };
}
