import { connectionLost, usageError } from "../core/errors.ts";
import { MEDIUM_BYTES, pool } from "./buffers.ts";
import { codeOf, dialError } from "./errors.ts";
import { BACKLOG, dialWithNet } from "./node_net.ts";
import type { OnSocket, Runtime } from "./runtime.ts";
import { StreamSocket } from "./stream_socket.ts";

/** A pending read holds its buffer, so this is what an idle socket costs. */
const SMALL_BYTES = 1000;
const ACCEPT_RETRY_MS = 50;

class DenoSocket extends StreamSocket {
  readonly releasesChunks = true;
  readonly #conn: Deno.TcpConn;
  readonly #small = new Uint8Array(SMALL_BYTES);
  /** While reads keep filling their buffer: a large one from the pool, or else a medium one of its own. */
  #large: Uint8Array | undefined;
  #medium: Uint8Array | undefined;
  #busy = false;
  #reusing = false;
  #closed = false;

  constructor(conn: Deno.TcpConn) {
    super();
    this.#conn = conn;
    conn.setNoDelay(true);
  }

  reuseChunks(): void {
    this.#reusing = true;
  }

  protected demand(): void {
    const buffer = this.#nextBuffer();
    this.#conn.read(buffer).then((length) => {
      if (length === null) {
        this.#rest();
        return this.receiveFin();
      }
      this.#busy = length === buffer.length;
      this.receive(this.#reusing ? buffer.subarray(0, length) : buffer.slice(0, length));
    }, (error) => this.receiveReset(error));
  }

  #nextBuffer(): Uint8Array {
    if (this.#busy) return (this.#large ??= pool.take()) ?? (this.#medium ??= new Uint8Array(MEDIUM_BYTES));
    this.#rest();
    return this.#small;
  }

  #rest(): void {
    if (this.#large) pool.give(this.#large);
    this.#large = this.#medium = undefined;
  }

  async write(chunk: Uint8Array): Promise<void> {
    try {
      let written = await this.#conn.write(chunk);
      while (written < chunk.length) written += await this.#conn.write(chunk.subarray(written));
    } catch (error) {
      throw connectionLost(error);
    }
  }

  close(): Promise<void> {
    return this.#conn.closeWrite();
  }

  /** Deno has no way to send a reset. */
  destroy(): void {
    if (this.#closed) return;
    this.#closed = true;
    if (this.#large) pool.forfeit();
    this.#large = undefined;
    this.#busy = false;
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

const dialFromAddress = dialWithNet({ ownBuffers: false });

export const deno: Runtime = {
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

  async dial(hostname, port, options) {
    // Deno.connect cannot choose its local address.
    if (options.localAddress) return dialFromAddress(hostname, port, options);
    try {
      return new DenoSocket(await Deno.connect({ hostname, port, signal: options.signal }));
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
