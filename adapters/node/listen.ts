import net from "node:net";
import { NodeSocket } from "../net/socket.ts";
import { BACKLOG, type Listener, type ListenOptions, type OnSocket } from "../runtime.ts";

interface Handle {
  onconnection?: (status: number, accepted?: Handle) => void;
  useUserBuffer?: unknown;
  setNoDelay?(on: boolean): void;
}

/** `publicApiOnly` is for Deno, where the private route accepts nothing, and lets the tests reach the fallback. */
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
