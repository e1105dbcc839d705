/// <reference types="bun-types" />

import { acceptWrapped } from "../net/accept.ts";
import { finishDial, isInterfaceAddress, startDial } from "../net/dial.ts";
import { NodeSocket } from "../net/socket.ts";
import type { OnSocket, Runtime } from "../runtime.ts";
import { BunSocket, type Native, unwrap } from "./socket.ts";

export function handlersFor(onSocket: OnSocket): typeof BunSocket.handlers {
  const open = (native: Native): void => {
    const { remoteAddress } = native;
    // It comes with its listener's `data`, which the handlers must not take for one of our sockets.
    const socket = new BunSocket(native);
    // There is no address if the client has already reset.
    if (remoteAddress) onSocket(socket, { address: remoteAddress });
    else socket.destroy(true);
  };
  return { ...BunSocket.handlers, open };
}

export const bun: Runtime = {
  name: "Bun",

  listen({ address, port, reusePort }, onSocket) {
    return new Promise((resolve) => {
      const options = { hostname: address, port, reusePort, allowHalfOpen: true, socket: handlersFor(onSocket) };
      const listener = Bun.listen(options);
      resolve({ port: listener.port, close: () => listener.stop() });
    });
  },

  acceptOn(server, onSocket) {
    // Bun's own listener lies under it. That is private API.
    const listener = (server as { _handle?: Partial<Pick<Native, "reload">> })._handle;
    if (listener?.reload) listener.reload({ socket: handlersFor(onSocket) });
    else acceptWrapped(server, onSocket, (native) => new NodeSocket(native));
  },
  takeOver: unwrap,

  // Bun.connect cannot be cancelled: a dial that is never answered would hold its descriptor, and the process, for minutes.
  dial: (address, port, { localAddress, signal }) =>
    finishDial(startDial(address, port, { localAddress }), signal, unwrap),

  hidesTlsBytes: true,
  isLocal: isInterfaceAddress,
};
