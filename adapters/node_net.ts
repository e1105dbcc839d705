// Listening and dialling with node:net. Deno and Bun borrow the dial where their own falls short.

import net from "node:net";
import { networkInterfaces } from "node:os";
import type { Socket } from "../core/network.ts";
import { parseLocalAddress } from "../core/policy/address.ts";
import { dialError } from "./errors.ts";
import { NodeSocket } from "./node_socket.ts";
import type { Listener, ListenOptions, OnSocket } from "./runtime.ts";

export const BACKLOG = 4096;

interface Handle {
  onconnection?: (status: number, accepted?: Handle) => void;
  useUserBuffer?: unknown;
  setNoDelay?(on: boolean): void;
}

/** `publicApiOnly` is how the tests reach the fallback on a Node where the private route works. */
export async function listenWithNet(
  { address, port, reusePort, publicApiOnly }: ListenOptions & { publicApiOnly?: boolean },
  onSocket: OnSocket,
): Promise<Listener & { usesOwnBuffers: boolean }> {
  const accept = (socket: NodeSocket): void => {
    const { remoteAddress } = socket.native;
    // There is no address if the client has already reset.
    if (remoteAddress) onSocket(socket, { address: remoteAddress });
    else socket.destroy(false);
  };
  const server = net.createServer({ allowHalfOpen: true, noDelay: true }, (native) => accept(NodeSocket.over(native)));
  await new Promise<void>((resolve, reject) => {
    // The handler stays: a later error is one failed accept, and the server goes on.
    server.on("error", reject).listen({ host: address, port, reusePort, backlog: BACKLOG }, resolve);
  });
  return {
    port: (server.address() as net.AddressInfo).port,
    usesOwnBuffers: !publicApiOnly && acceptWithOnread(server, accept),
    close: () => void server.close(),
  };
}

/**
 * The one use of Node's private API. `onread` is public for dialled sockets only; for accepted ones it takes making
 * the `net.Socket` ourselves, from the handle. Gives false, and changes nothing, if the internals look different.
 */
function acceptWithOnread(server: net.Server, accept: (socket: NodeSocket) => void): boolean {
  const listening = (server as { _handle?: Handle })._handle;
  if (typeof listening?.onconnection !== "function" || typeof listening.useUserBuffer !== "function") return false;
  listening.onconnection = (status, handle) => {
    if (status !== 0 || !handle) return;
    handle.setNoDelay?.(true);
    const options = { handle, allowHalfOpen: true, readable: true, writable: true };
    accept(new NodeSocket((onread) => new net.Socket({ ...options, onread } as object)));
  };
  return true;
}

export function startDial(
  host: string,
  port: number,
  extras: { localAddress?: string; onread?: net.OnReadOpts },
): net.Socket {
  return net.connect({ host, port, allowHalfOpen: true, noDelay: true, ...extras });
}

/** Waits for a dial, and calls `wrap` before any data can arrive. */
export function finishDial(
  native: net.Socket,
  signal: AbortSignal,
  wrap: (native: net.Socket) => Socket,
): Promise<Socket> {
  return new Promise((resolve, reject) => {
    // Not net.connect's own `signal`, which would also end the established socket.
    const fail = (cause: unknown): void => {
      signal.removeEventListener("abort", fail);
      native.destroy();
      reject(dialError(cause));
    };
    signal.addEventListener("abort", fail);
    native.on("error", fail).once("connect", () => {
      signal.removeEventListener("abort", fail);
      resolve(wrap(native.off("error", fail)));
    });
  });
}

export function isInterfaceAddress(address: string): boolean {
  return Object.values(networkInterfaces()).flat().some((entry) => parseLocalAddress(entry!.address)?.text === address);
}
