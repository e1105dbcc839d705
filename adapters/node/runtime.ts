import process from "node:process";
import { usageError } from "../../core/errors.ts";
import { finishDial, isInterfaceAddress, startDial } from "../net/dial.ts";
import { NodeSocket } from "../net/socket.ts";
import type { Runtime } from "../runtime.ts";
import { listenWithNet } from "./listen.ts";

export const node: Runtime = {
  name: "Node",

  async listen(options, onSocket) {
    const [major, minor] = process.versions.node.split(".").map(Number);
    // Older versions ignore the option.
    if (options.reusePort && major * 100 + minor < 2212) {
      throw usageError(`\`reusePort\` needs Node 22.12 or later, and this is ${process.versions.node}`);
    }
    return await listenWithNet(options, onSocket);
  },
  dial(address, port, { localAddress, signal }) {
    const socket = new NodeSocket((onread) => startDial(address, port, { localAddress, onread }));
    return finishDial(socket.native, signal, () => socket);
  },
  isLocal: isInterfaceAddress,
};
