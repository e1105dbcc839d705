import type net from "node:net";
import { connectionLost } from "../core/errors.ts";
import { MEDIUM_BYTES, pool } from "./buffers.ts";
import { StreamSocket } from "./stream_socket.ts";

/** Every socket without a buffer of its own reads into this one, and the bytes are copied out at once. */
const scratch = new Uint8Array(MEDIUM_BYTES);

/** A `node:net` socket, on any runtime. */
export class NodeSocket extends StreamSocket {
  readonly releasesChunks = true;
  readonly native: net.Socket;
  #paused = false;
  #reusing = false;
  /** The large buffer that this socket holds, and whether the next read goes into it. */
  #large: Uint8Array | undefined;
  #busy = false;

  /** `open` may pass `onread` to the socket it makes, which lets reads go to our own buffers. */
  constructor(open: (onread: net.OnReadOpts) => net.Socket) {
    super();
    this.native = open({
      buffer: () => this.#busy ? this.#large! : scratch,
      callback: (length, buffer) => this.#onRead(length, buffer),
    });
    this.native.on("end", () => this.receiveFin()).on("error", (error) => this.#onClose(error))
      .on("close", () => this.#onClose());
  }

  /** For a socket that was made without `onread`: the runtime allocates each chunk. */
  static over(native: net.Socket): NodeSocket {
    const socket = new NodeSocket(() => native);
    native.on("data", (chunk: Uint8Array) => {
      if (socket.receive(chunk)) return;
      socket.#paused = true;
      native.pause();
    });
    return socket;
  }

  reuseChunks(): void {
    this.#reusing = true;
  }

  /** Returning false pauses the socket, as it must while a chunk lies in the large buffer. */
  #onRead(length: number, buffer: Uint8Array): boolean {
    const isShared = buffer === scratch;
    const wanted = this.receive(isShared ? buffer.slice(0, length) : buffer.subarray(0, length));
    this.#busy = length === buffer.length && this.#reusing && (this.#large ??= pool.take()) !== undefined;
    this.#paused = !wanted || !isShared;
    return !this.#paused;
  }

  protected demand(): void {
    if (!this.#paused) return;
    if (this.#large && !this.#busy) {
      pool.give(this.#large);
      this.#large = undefined;
    }
    this.#paused = false;
    this.native.resume();
  }

  #onClose(error?: Error): void {
    if (this.#large) pool.forfeit();
    this.#large = undefined;
    this.#busy = this.#reusing = false;
    this.receiveReset(error);
  }

  write(chunk: Uint8Array): Promise<void> {
    return new Promise((resolve, reject) => {
      this.native.write(chunk, (error) => error || this.native.destroyed ? reject(connectionLost(error)) : resolve());
    });
  }

  close(): void {
    if (this.native.destroyed) throw connectionLost();
    this.native.end();
  }

  destroy(reset: boolean): void {
    const { native } = this;
    if (native.destroyed) return;
    // A reset while a FIN is on its way out fails inside libuv, and leaks the descriptor.
    if (reset && !native.connecting && !native.writableEnded) native.resetAndDestroy();
    else native.destroy();
  }
}
