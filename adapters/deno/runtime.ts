import { usageError } from "../../core/errors.ts";
import { codeOf, dialError } from "../errors.ts";
import { finishDial, startDial } from "../net/dial.ts";
import { NodeSocket } from "../net/socket.ts";
import { BACKLOG, type OnSocket, type Runtime } from "../runtime.ts";
import { DenoSocket } from "./socket.ts";

const ACCEPT_RETRY_MS = 50;

async function acceptAll(listener: Deno.TcpListener, onSocket: OnSocket, isClosed: () => boolean): Promise<void> {
  while (!isClosed()) {
    let conn: Deno.TcpConn | undefined;
    try {
      conn = await listener.accept();
      onSocket(new DenoSocket(conn), { address: conn.remoteAddr.hostname });
    } catch (error) {
      conn?.close();
      // A client that reset before it was accepted is no reason to wait. Running out of descriptors is.
      if (isClosed() || codeOf(error) === "ENOTCONN") continue;
      await new Promise((resolve) => setTimeout(resolve, ACCEPT_RETRY_MS));
    }
  }
}

export const deno: Runtime = {
  name: "Deno",

  listen({ address, port, reusePort }, onSocket) {
    return new Promise((resolve) => {
      // Without the flag, which also brings listenDatagram, Deno would end the process.
      if (reusePort && !("listenDatagram" in Deno)) throw usageError("`reusePort` needs deno run --unstable-net");
      const options = { hostname: address, port, tcpBacklog: BACKLOG, ...reusePort && { reusePort } };
      const listener = Deno.listen(options);
      let closed = false;
      acceptAll(listener, onSocket, () => closed);
      resolve({
        port: listener.addr.port,
        close() {
          if (!closed) listener.close();
          closed = true;
        },
      });
    });
  },

  async dial(hostname, port, { localAddress, signal }) {
    // Deno.connect cannot choose its local address.
    if (localAddress) return finishDial(startDial(hostname, port, { localAddress }), signal, NodeSocket.over);
    try {
      return new DenoSocket(await Deno.connect({ hostname, port, signal }));
    } catch (error) {
      throw dialError(error);
    }
  },

  /** Listing interfaces would need --allow-sys. Only an address of this machine can be bound. */
  isLocal(hostname) {
    try {
      Deno.listen({ hostname, port: 0 }).close();
      return true;
    } catch (error) {
      return codeOf(error) !== "EADDRNOTAVAIL";
    }
  },
};
