import type net from "node:net";
import type { Socket } from "../../core/network.ts";
import type { OnSocket } from "../runtime.ts";

/** Accepts by the public API of `node:net`, on any runtime. */
export function acceptWrapped(server: net.Server, onSocket: OnSocket, wrap: (native: net.Socket) => Socket): void {
  Object.assign(server, { allowHalfOpen: true, noDelay: true }).on("connection", (native) => {
    const { remoteAddress } = native;
    // There is no address if the client has already reset.
    if (remoteAddress) onSocket(wrap(native), { address: remoteAddress });
    else native.destroy();
  });
}
