import { Buffer } from "node:buffer";
import type net from "node:net";
import { connectionLost } from "../core/errors.ts";
import { MEDIUM_BYTES, pool } from "./buffers.ts";
import { StreamSocket } from "./stream_socket.ts";

/** Every socket without a buffer of its own reads into this one, and the bytes are copied out at once. */
const scratch = Buffer.alloc(MEDIUM_BYTES);
const NOTHING = Buffer.alloc(0);

/** A `node:net` socket, on any runtime. */
export class NodeSocket extends StreamSocket {
  readonly releasesChunks = true;
  readonly native: net.Socket;
  #paused = false;
  /** Whether the next read goes into the large buffer. */
  #busy = false;

  /** `open` may pass `onread` to the socket it makes, which lets reads go to our own buffers. */
  constructor(open: (onread: net.OnReadOpts) => net.Socket) {
    super();
    this.native = open({
      buffer: () => this.#busy ? this.large! : scratch,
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

  /** Returning false pauses the socket, as it must while a chunk lies in the large buffer. */
  #onRead(length: number, buffer: Uint8Array): boolean {
    const isShared = buffer === scratch;
    const wanted = this.receive(isShared ? this.#copy(length) : buffer.subarray(0, length));
    this.#busy = length === buffer.length && this.reusing && this.isFastAfter(length) && !pool.isExhausted;
    if (this.#busy) this.large ??= pool.take();
    this.#paused = !wanted || !isShared;
    return !this.#paused;
  }

  /** Node's slabs hold other sockets' bytes too, so they are only for chunks that no embedder's code will see. */
  #copy(length: number): Uint8Array {
    const chunk = this.reusing ? Buffer.allocUnsafe(length) : new Uint8Array(length);
    scratch.copy(chunk, 0, 0, length);
    return chunk;
  }

  protected demand(): void {
    if (!this.#paused) return;
    if (!this.#busy) this.returnLarge();
    this.#paused = false;
    this.native.resume();
  }

  #onClose(error?: Error): void {
    this.forfeitLarge();
    this.#busy = false;
    this.receiveReset(error);
  }

  /** Most writes finish at once, and a callback would cost each a tick. An empty write behind it waits for the rest. */
  write(chunk: Uint8Array): Promise<void> | void {
    const { native } = this;
    native.write(chunk);
    if (native.writableLength === 0 && native.writable) return;
    return new Promise((resolve, reject) => {
      native.write(NOTHING, (error) => error || native.destroyed ? reject(connectionLost(error)) : resolve());
    });
  }

  protected sendFin(): void {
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
