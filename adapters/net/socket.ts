import { Buffer } from "node:buffer";
import type net from "node:net";
import process from "node:process";
import { setImmediate } from "node:timers";
import { connectionLost } from "../../core/errors.ts";
import { codeOf } from "../errors.ts";
import { MEDIUM_BYTES, pool } from "../streams/buffers.ts";
import { KEEP_ALIVE_IDLE_MS, StreamSocket } from "../streams/stream_socket.ts";

/** Every socket without a buffer of its own reads into this one, and the bytes are copied out at once. */
const scratch = Buffer.alloc(MEDIUM_BYTES);
const NOTHING = Buffer.alloc(0);
/** If a reset arrives together with data, these report a clean end without reading again. */
const MISTAKES_RESETS = !("Deno" in globalThis) && !("Bun" in globalThis) && parseInt(process.versions.node) < 24;

/** A `node:net` socket, on any runtime. */
export class NodeSocket extends StreamSocket {
  readonly releasesChunks = true;
  readonly native: net.Socket;
  #paused = false;
  /** Whether the next read goes into the large buffer. */
  #busy = false;
  #writeError: Error | undefined;

  /** `open` may pass `onread` to the socket it makes, which lets reads go to our own buffers. */
  constructor(open: (onread: net.OnReadOpts) => net.Socket) {
    super();
    this.native = open({
      buffer: () => this.#busy ? this.large! : scratch,
      callback: (length, buffer) => this.#onRead(length, buffer),
    });
    this.native.on("end", () => this.#onEnd()).on("error", (error) => this.#onClose(error))
      .on("close", () => this.#onClose());
    this.#outliveFailedWrites();
  }

  /** A `net.Socket` destroys itself when a write fails, and with it what the peer sent before it left. */
  #outliveFailedWrites(): void {
    const { native } = this;
    const { _write, _writev } = native;
    const noting = (done: () => void) => (error?: Error | null): void => {
      this.#writeError ??= error ?? undefined;
      done();
    };
    native._write = (chunk, encoding, done) => _write.call(native, chunk, encoding, noting(done));
    if (_writev) native._writev = (chunks, done) => _writev.call(native, chunks, noting(done));
  }

  /** Whichever call comes first is told of a reset. After a write was, reading ends as if all were well. */
  #onEnd(): void {
    if (MISTAKES_RESETS && this.native.writable && !this.#writeError) this.native.write(NOTHING);
    if (this.#writeError && codeOf(this.#writeError) === "ECONNRESET") this.receiveReset(this.#writeError);
    else this.receiveFin();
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
    // Once our FIN is out, no write can find the reset. A pause after each read keeps the runtime from guessing.
    this.#paused = !wanted || !isShared || this.#mustReadAgain;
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
    if (this.#mustReadAgain) setImmediate(() => this.native.resume());
    else this.native.resume();
  }

  get #mustReadAgain(): boolean {
    return MISTAKES_RESETS && this.native.writableEnded;
  }

  #onClose(error?: Error): void {
    this.forfeitLarge();
    this.#busy = false;
    this.receiveReset(error);
  }

  /** Most writes finish at once, and a callback would cost each a tick. An empty write behind it waits for the rest. */
  write(chunk: Uint8Array): Promise<void> | void {
    const { native } = this;
    if (!this.#writeError) native.write(chunk);
    if (this.#writeError) throw connectionLost(this.#writeError);
    if (native.writableLength === 0 && native.writable) return;
    return new Promise((resolve, reject) => {
      native.write(NOTHING, (error) => {
        const cause = error ?? this.#writeError;
        if (cause || native.destroyed) reject(connectionLost(cause));
        else resolve();
      });
    });
  }

  protected sendFin(): void {
    if (this.native.destroyed) throw connectionLost();
    this.native.end();
  }

  unref(): void {
    this.native.unref();
  }

  keepAlive(): void {
    this.native.setKeepAlive(true, KEEP_ALIVE_IDLE_MS);
  }

  destroy(reset: boolean): void {
    const { native } = this;
    if (native.destroyed) return;
    // A reset while a FIN is on its way out fails inside libuv, and leaks the descriptor.
    if (reset && !native.connecting && !native.writableEnded) native.resetAndDestroy();
    else native.destroy();
  }
}
