/// <reference types="bun-types" />

import type net from "node:net";
import { connectionLost } from "../../core/errors.ts";
import type { Ends } from "../../core/network.ts";
import { endsOf, NodeSocket } from "../net/socket.ts";
import { KEEP_ALIVE_IDLE_MS, StreamSocket } from "../streams/stream_socket.ts";

/** Smaller chunks are left to the collector. */
const FREE_FROM_BYTES = 16_384;

export type Native = Bun.Socket<BunSocket | undefined>;

export class BunSocket extends StreamSocket {
  readonly releasesChunks = true;
  readonly #native: Native;
  /** The part of a write that the kernel had no room for. */
  #blocked: { rest: Uint8Array; resolve(): void; reject(error: Error): void } | undefined;
  /** The memory of the last chunk, if it is to be freed when the next is asked for. */
  #toFree: ArrayBuffer | undefined;
  #paused = false;
  #hasSentFin = false;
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

  /** Bun allocates each chunk. If it is freed at once, the next gets the same memory, which is still in the cache. */
  #onData(chunk: Uint8Array): void {
    if (this.reusing && chunk.length >= FREE_FROM_BYTES && chunk.buffer.byteLength === chunk.length) {
      this.#toFree = chunk.buffer as ArrayBuffer;
    }
    if (!this.receive(chunk)) this.pause();
  }

  override pause(): void {
    if (this.#paused || this.#closed) return;
    this.#paused = true;
    this.#native.pause();
  }

  protected demand(): void {
    this.#toFree?.transfer(0);
    this.#toFree = undefined;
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

  /** On a listener with Bun's own TLS, closing would leave out the alert that says that the stream is whole. */
  override end(): Promise<void> | void {
    return this.#native.getTLSVersion() ? this.sendFin() : super.end();
  }

  /** Not `end()`, which closes both directions. */
  protected sendFin(): void {
    if (this.#closed) throw connectionLost();
    this.#hasSentFin = true;
    this.#native.shutdown();
  }

  ends(): Ends | undefined {
    return endsOf(this.#native);
  }

  unref(): void {
    this.#native.unref();
  }

  keepAlive(): void {
    if (!this.#closed) this.#native.setKeepAlive(true, KEEP_ALIVE_IDLE_MS);
  }

  destroy(reset: boolean): void {
    if (this.#closed) return;
    this.#closed = true;
    // After our FIN, a reset would only destroy the end of a whole stream.
    if (reset && !this.#hasSentFin) this.#native.terminate();
    else this.#native.close();
  }
}

/** Takes Bun's own socket out of node:net's wrapper. That is private API, so the wrapper is kept if it looks different. */
export function unwrap(wrapper: net.Socket): BunSocket | NodeSocket {
  const inside = wrapper as unknown as { _handle?: Native | null };
  const native = inside._handle;
  if (typeof native?.reload !== "function" || wrapper.readableLength > 0) return new NodeSocket(wrapper);
  inside._handle = null;
  native.reload({ socket: BunSocket.handlers });
  return new BunSocket(native);
}
