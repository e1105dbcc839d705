// `Deno.connect` cannot choose its local address, and Deno's `node:net` fails a blocked write to a peer that has
// finished without a byte. So such a socket is dialled by the one, and then taken over as if by the other.

import type net from "node:net";
import { NodeSocket } from "../net/socket.ts";
import { type Conn, core } from "./internals.ts";
import { DenoSocket } from "./socket.ts";

/** That is private API, so the wrapper is kept if it looks different. */
export function adopt(wrapper: net.Socket): DenoSocket | NodeSocket {
  const addresses = {
    localAddr: { hostname: wrapper.localAddress!, port: wrapper.localPort! },
    remoteAddr: { hostname: wrapper.remoteAddress!, port: wrapper.remotePort! },
  };
  const handle = (wrapper as { _handle?: { takeStream?(): number } })._handle;
  const rid = core && wrapper.readableLength === 0 ? handle?.takeStream?.() : undefined;
  if (rid === undefined) return new NodeSocket(wrapper);
  wrapper.destroy();
  return new DenoSocket({ ...connOf(rid), ...addresses });
}

function connOf(rid: number): Omit<Conn, "localAddr" | "remoteAddr"> {
  const { internalRidSymbol, read, write, shutdown, close, unrefOpPromise } = core!;
  let isReferenced = true;
  return {
    [internalRidSymbol]: rid,
    read(buffer) {
      const reading = read(rid, buffer);
      if (!isReferenced) unrefOpPromise(reading);
      return reading;
    },
    write: (bytes) => write(rid, bytes),
    closeWrite: () => shutdown(rid),
    close: () => close(rid),
    unref: () => void (isReferenced = false),
  };
}
