/// <reference types="bun-types" />

import { connectionLost } from "../core/errors.ts";
import type { Network } from "../core/network.ts";
import { dialError } from "./errors.ts";
import { dialWithNet, isInterfaceAddress } from "./node_net.ts";
import type { Runtime } from "./runtime.ts";
import { StreamSocket } from "./stream_socket.ts";

type Native = Bun.Socket<BunSocket | undefined>;

class BunSocket extends StreamSocket {
  readonly releasesChunks = true;
  readonly #native: Native;
  /** The part of a write that the kernel had no room for. */
  #blocked: { rest: Uint8Array; resolve(): void; reject(error: Error): void } | undefined;
  #paused = false;
  #closed = false;

  static readonly handlers: Bun.SocketHandler<BunSocket | undefined> = {
    data: ({ data: socket }, chunk) => socket && socket.#onData(chunk),
    drain: ({ data: socket }) => socket && socket.#onDrain(),
    end: ({ data: socket }) => socket?.receiveFin(),
    close: ({ data: socket }, error) => socket && socket.#onClose(error),
    error: ({ data: socket }) => socket?.destroy(true),
  };

  constructor(native: Native) {
    super();
    this.#native = native;
    native.data = this;
  }

  #onData(chunk: Uint8Array): void {
    if (this.receive(chunk) || this.#paused) return;
    this.#paused = true;
    this.#native.pause();
  }

  protected demand(): void {
    if (!this.#paused) return;
    this.#paused = false;
    this.#native.resume();
  }

  write(chunk: Uint8Array): Promise<void> | void {
    const written = this.#native.write(chunk);
    if (written < 0) throw connectionLost();
    if (written === chunk.length) return;
    return new Promise((resolve, reject) => this.#blocked = { rest: chunk.subarray(written), resolve, reject });
  }

  /** Also fires when nothing was blocked. */
  #onDrain(): void {
    const blocked = this.#blocked;
    if (!blocked) return;
    blocked.rest = blocked.rest.subarray(Math.max(0, this.#native.write(blocked.rest)));
    if (blocked.rest.length > 0) return;
    this.#blocked = undefined;
    blocked.resolve();
  }

  /** If we sent FIN first, the peer's FIN shows only as a close without an error. */
  #onClose(error?: Error): void {
    if (error || this.#closed) this.receiveReset(error);
    else this.receiveFin();
    this.#closed = true;
    this.#blocked?.reject(connectionLost(error));
    this.#blocked = undefined;
  }

  /** Not `end()`, which closes both directions. */
  close(): void {
    if (this.#closed) throw connectionLost();
    this.#native.shutdown();
  }

  destroy(reset: boolean): void {
    if (this.#closed) return;
    this.#closed = true;
    if (reset) this.#native.terminate();
    else this.#native.close();
  }
}

/** A destination counts as answering for this long after a dial that succeeded within it. */
const PROVEN_MS = 1000;
const MAX_PROVEN = 256;
const provenUntil = new Map<string, number>();
const cancellableDial = dialWithNet({ ownBuffers: false });

const nativeDial: Network["dial"] = (hostname, port, { localAddress }) =>
  new Promise((resolve, reject) => {
    const socket = { ...BunSocket.handlers, open: (native: Native) => resolve(new BunSocket(native)) };
    const options = { hostname, port, localAddress, allowHalfOpen: true, socket };
    Bun.connect(options).catch((error) => reject(dialError(error)));
  });

export const bun: Runtime = {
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

  /**
   * Bun.connect is the faster, but cannot be cancelled: a dial that is never answered would hold its descriptor, and
   * the process, for minutes. So it is used only for a destination that has just answered, and node:net for the rest.
   */
  async dial(address, port, options) {
    const key = `${address} ${port}`;
    const startedAt = performance.now();
    const isProven = (provenUntil.get(key) ?? 0) > startedAt;
    const socket = await (isProven ? nativeDial : cancellableDial)(address, port, options);
    if (provenUntil.size === MAX_PROVEN) provenUntil.clear();
    provenUntil.set(key, startedAt + PROVEN_MS);
    return socket;
  },

  isLocal: isInterfaceAddress,
};
