import process from "node:process";
import { usageError } from "../../core/errors.ts";
import { binding } from "../net/binding.ts";
import { finishDial, isInterfaceAddress, startDial } from "../net/dial.ts";
import { NodeSocket } from "../net/socket.ts";
import type { Runtime } from "../runtime.ts";
import { isOlderThan } from "../versions.ts";
import { listenWithNet } from "./listen.ts";
import { dialHandle } from "./socket.ts";

export const node: Runtime = {
  name: "Node",

  async listen(options, onSocket) {
    // Older versions ignore the option.
    if (options.reusePort && isOlderThan("22.12.0")) {
      throw usageError(`\`reusePort\` needs Node 22.12 or later, and this is ${process.versions.node}`);
    }
    return await listenWithNet(options, onSocket);
  },
  dial(address, port, { localAddress, signal }) {
    const internals = !localAddress && binding();
    if (internals) return dialHandle(internals, { address, port, signal });
    return finishDial(startDial(address, port, { localAddress }), signal, (native) => new NodeSocket(native));
  },
  isLocal: isInterfaceAddress,
};
