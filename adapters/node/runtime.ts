import process from "node:process";
import { binding } from "../net/binding.ts";
import { finishDial, isInterfaceAddress, startDial } from "../net/dial.ts";
import { NodeSocket } from "../net/socket.ts";
import type { Runtime } from "../runtime.ts";
import { isOlderThan } from "../versions.ts";
import { acceptOn, listenWithNet } from "./listen.ts";
import { dialHandle } from "./socket.ts";

export const node: Runtime = {
  name: "Node",

  listen: listenWithNet,
  acceptOn,
  takeOver: (native) => new NodeSocket(native),
  // Older versions ignore the option.
  lackedForReusePort: () =>
    isOlderThan("22.12.0") ? `Node 22.12 or later, and this is ${process.versions.node}` : undefined,
  dial(address, port, { localAddress, signal }) {
    const internals = !localAddress && binding();
    if (internals) return dialHandle(internals, { address, port, signal });
    return finishDial(startDial(address, port, { localAddress }), signal, (native) => new NodeSocket(native));
  },
  isLocal: isInterfaceAddress,
};
