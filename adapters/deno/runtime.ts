import { ignore, usageError } from "../../core/errors.ts";
import { codeOf, dialError } from "../errors.ts";
import { acceptWrapped } from "../net/accept.ts";
import { finishDial, startDial } from "../net/dial.ts";
import { BACKLOG, type OnSocket, type Runtime } from "../runtime.ts";
import { adopt } from "./adopt.ts";
import { canReset, keepAccepting } from "./internals.ts";
import { isLocal, openProbe } from "./local_address.ts";
import { DenoSocket } from "./socket.ts";
import { mendTls } from "./tls.ts";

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

/** If its signal fires as the connection is made, `Deno.connect` throws and leaks it. So it gets one that never throws. */
async function connect(hostname: string, port: number, signal: AbortSignal): Promise<Deno.TcpConn> {
  signal.throwIfAborted();
  const own = new AbortController();
  const abort = (): void => own.abort();
  own.signal.throwIfAborted = ignore;
  signal.addEventListener("abort", abort);
  try {
    const conn = await Deno.connect({ hostname, port, signal: own.signal });
    if (signal.aborted) conn.close();
    return conn;
  } finally {
    signal.removeEventListener("abort", abort);
    signal.throwIfAborted();
  }
}

export const deno: Runtime = {
  name: "Deno",

  async listen({ address, port, reusePort }, onSocket) {
    if (address === "0.0.0.0" || address === "::") await openProbe();
    const listener = Deno.listen({ hostname: address, port, tcpBacklog: BACKLOG, ...reusePort && { reusePort } });
    let closed = false;
    acceptAll(listener, onSocket, () => closed);
    return {
      port: listener.addr.port,
      close() {
        if (!closed) listener.close();
        closed = true;
      },
    };
  },

  acceptOn(server, onSocket) {
    acceptWrapped(Object.assign(server, { pauseOnConnect: true }), onSocket, adopt);
    keepAccepting(server);
  },
  takeOver: adopt,
  wrap(given) {
    if (!("closeWrite" in given && "remoteAddr" in given)) return undefined;
    if (!("handshake" in given)) return new DenoSocket(given as Deno.TcpConn);
    throw usageError(
      "Deno's own TLS cannot be reset, so a broken tunnel would look whole; use Deno.listen, and give the proxy `tlsCert`",
    );
  },

  // Without the flag, which also brings listenDatagram, Deno would end the process.
  lackedForReusePort: () => "listenDatagram" in Deno ? undefined : "deno run --unstable-net",

  async dial(hostname, port, { localAddress, signal }) {
    if (localAddress) {
      return finishDial(startDial(hostname, port, { localAddress }), signal, adopt);
    }
    try {
      return new DenoSocket(await connect(hostname, port, signal));
    } catch (error) {
      throw dialError(error);
    }
  },

  hidesTlsBytes: true,
  mendTls,
  isLocal,
  warning: () => canReset() ? undefined : "this Deno cannot send a reset, so a broken tunnel looks like a clean end",
};
