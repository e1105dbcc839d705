import { connectionLost, usageError } from "../core/errors.ts";
import { BufferPool, MEDIUM_BYTES, pool } from "./buffers.ts";
import { codeOf, dialError } from "./errors.ts";
import { BACKLOG, finishDial, startDial } from "./node_net.ts";
import { NodeSocket } from "./node_socket.ts";
import type { OnSocket, Runtime } from "./runtime.ts";
import { StreamSocket } from "./stream_socket.ts";

/** A pending read holds its buffer, so this is what an idle socket costs. */
const SMALL_BYTES = 600;
const ACCEPT_RETRY_MS = 50;

/** One for each busy socket at most. */
const mediumPool = new BufferPool(MEDIUM_BYTES, Infinity);

class DenoSocket extends StreamSocket {
  readonly releasesChunks = true;
  readonly #conn: Deno.TcpConn;
  readonly #small = new Uint8Array(SMALL_BYTES);
  #medium: Uint8Array | undefined;
  #nextSize: "small" | "medium" | "large" = "small";
  #closed = false;

  constructor(conn: Deno.TcpConn) {
    super();
    this.#conn = conn;
    conn.setNoDelay(true);
  }

  protected demand(): void {
    const buffer = this.#nextBuffer();
    this.#conn.read(buffer).then((length) => {
      if (this.#closed) return;
      if (length === null) return this.receiveFin();
      if (length < buffer.length) this.#nextSize = "small";
      else this.#nextSize = this.isFastAfter(length) && !pool.isExhausted ? "large" : "medium";
      this.receive(this.reusing ? buffer.subarray(0, length) : buffer.slice(0, length));
    }, (error) => this.receiveReset(error));
  }

  #nextBuffer(): Uint8Array {
    const size = this.#nextSize;
    if (size !== "large") this.returnLarge();
    else if ((this.large ??= pool.take())) return this.large;
    if (size !== "small") return this.#medium ??= mediumPool.take()!;
    if (this.#medium) mediumPool.give(this.#medium);
    this.#medium = undefined;
    return this.#small;
  }

  async write(chunk: Uint8Array): Promise<void> {
    try {
      let written = await this.#conn.write(chunk);
      while (written < chunk.length) written += await this.#conn.write(chunk.subarray(written));
    } catch (error) {
      throw connectionLost(error);
    }
  }

  protected sendFin(): Promise<void> {
    return this.#conn.closeWrite();
  }

  /** Deno leaves the times to the system. */
  keepAlive(): void {
    if (!this.#closed) this.#conn.setKeepAlive(true);
  }

  /** Deno has no way to send a reset. */
  destroy(): void {
    if (this.#closed) return;
    this.#closed = true;
    this.forfeitLarge();
    if (this.#medium) mediumPool.forfeit();
    this.#conn.close();
    this.receiveReset();
  }
}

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
