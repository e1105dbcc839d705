/// <reference types="bun-types" />

import { finishDial, isInterfaceAddress, startDial } from "../net/dial.ts";
import type { Runtime } from "../runtime.ts";
import { BunSocket, type Native, unwrap } from "./socket.ts";

export const bun: Runtime = {
  name: "Bun",

  listen({ address, port, reusePort }, onSocket) {
    return new Promise((resolve) => {
      const open = (native: Native): void => {
        // There is no address if the client has already reset.
        const { remoteAddress } = native;
        if (remoteAddress) onSocket(new BunSocket(native), { address: remoteAddress });
        else native.terminate();
      };
      const options = {
        hostname: address,
        port,
        reusePort,
        allowHalfOpen: true,
        socket: { ...BunSocket.handlers, open },
      };
      const listener = Bun.listen(options);
      resolve({ port: listener.port, close: () => listener.stop() });
    });
  },

  // Bun.connect cannot be cancelled: a dial that is never answered would hold its descriptor, and the process, for minutes.
  dial: (address, port, { localAddress, signal }) =>
    finishDial(startDial(address, port, { localAddress }), signal, unwrap),

  isLocal: isInterfaceAddress,
};
