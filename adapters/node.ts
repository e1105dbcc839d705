import process from "node:process";
import { usageError } from "../core/errors.ts";
import { dialWithNet, isInterfaceAddress, listenWithNet } from "./node_net.ts";
import type { Runtime } from "./runtime.ts";

export const node: Runtime = {
  async listen(options, onSocket) {
    const [major, minor] = process.versions.node.split(".").map(Number);
    // Older versions ignore the option.
    if (options.reusePort && major * 100 + minor < 2212) {
      throw usageError(`\`reusePort\` needs Node 22.12 or later, and this is ${process.versions.node}`);
    }
    return await listenWithNet(options, onSocket);
  },
  dial: dialWithNet({ ownBuffers: true }),
  isLocal: isInterfaceAddress,
};
