// Mocking libraries replace `net.Socket`'s `connect`, and then report a connection before there is one. This makes a
// socket without that method, on the private TCP handle.

import net from "node:net";
import { usageError } from "../../core/errors.ts";
import { binding } from "./binding.ts";

let probed: { connect: unknown; isIntercepted: boolean } | undefined;

/** The runtime's own `connect` asks the given lookup at once. So does one that a tracer has merely wrapped. */
export function isConnectIntercepted(): boolean {
  const { connect } = net.Socket.prototype;
  if (probed?.connect !== connect) {
    let isIntercepted = true;
    const socket = new net.Socket().on("error", () => {});
    socket.connect({ host: "probe.invalid", port: 1, lookup: () => isIntercepted = false }).destroy();
    probed = { connect, isIntercepted };
  }
  return probed!.isIntercepted;
}

/** Gives a socket that is connecting, and the function that has it connect to an IPv4 address. */
export function unseenSocket(options: net.SocketConstructorOpts): [net.Socket, (host: string, port: number) => void] {
  const node = binding();
  if (!node) throw usageError("a mocking library has taken over node:net, and the client cannot get past it here");
  const handle = new node.TCP(node.constants.SOCKET);
  const socket = new net.Socket({ ...options, handle, manualStart: true } as unknown as net.SocketConstructorOpts);
  Object.assign(socket, { connecting: true });
  function onComplete(status: number): void {
    if (socket.destroyed) return;
    if (status < 0) return void socket.destroy(new Error(`could not connect on loopback (errno ${status})`));
    Object.assign(socket, { connecting: false });
    handle.setNoDelay(true);
    socket.emit("connect");
    socket.emit("ready");
    if (!socket.isPaused()) socket.read(0);
  }
  return [socket, (host, port) => {
    const status = handle.connect(Object.assign(new node.TCPConnectWrap(), { oncomplete: onComplete }), host, port);
    if (status < 0) onComplete(status);
  }];
}
