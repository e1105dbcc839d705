import net from "node:net";
import { acceptWrapped } from "../net/accept.ts";
import { binding, type Handle } from "../net/binding.ts";
import { NodeSocket } from "../net/socket.ts";
import { BACKLOG, type Listener, type ListenOptions, type OnSocket } from "../runtime.ts";
import { HandleSocket } from "./socket.ts";

/** `publicApiOnly` lets the tests reach the fallback. */
export async function listenWithNet(
  { address, port, reusePort, publicApiOnly }: ListenOptions & { publicApiOnly?: boolean },
  onSocket: OnSocket,
): Promise<Listener & { usesOwnBuffers: boolean }> {
  const server = net.createServer();
  acceptWrapped(server, onSocket, (native) => new NodeSocket(native));
  await new Promise<void>((resolve, reject) => {
    // The handler stays: a later error is one failed accept, and the server goes on.
    server.on("error", reject).listen({ host: address, port, reusePort, backlog: BACKLOG }, resolve);
  });
  return {
    port: (server.address() as net.AddressInfo).port,
    usesOwnBuffers: !publicApiOnly && acceptHandles(server, onSocket),
    close: () => void server.close(),
  };
}

export function acceptOn(server: net.Server, onSocket: OnSocket): void {
  if (!acceptHandles(server, onSocket)) acceptWrapped(server, onSocket, (native) => new NodeSocket(native));
  // Node has listened on it again, with its own short queue.
  else (server as unknown as { _handle: { listen(backlog: number): void } })._handle.listen(BACKLOG);
}

/** Takes accepted handles before Node wraps them. Gives false, and changes nothing, if the internals look different. */
function acceptHandles(server: net.Server, onSocket: OnSocket): boolean {
  const node = binding();
  const listening = (server as { _handle?: Handle })._handle;
  if (!node || !(listening instanceof node.TCP) || typeof listening.onconnection !== "function") return false;
  listening.onconnection = (status, handle) => {
    if (status !== 0 || !handle) return;
    const peer: { address?: string } = {};
    if (handle.getpeername(peer) === 0) onSocket(new HandleSocket(node, handle), { address: peer.address! });
    else handle.close();
  };
  return true;
}
