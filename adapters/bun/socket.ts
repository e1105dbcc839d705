/// <reference types="bun-types" />

import type net from "node:net";
import { setImmediate } from "node:timers";
import { connectionLost } from "../../core/errors.ts";
import { NodeSocket } from "../net/socket.ts";
import { LARGE_BYTES, pool } from "../streams/buffers.ts";
import { KEEP_ALIVE_IDLE_MS, StreamSocket } from "../streams/stream_socket.ts";

const BUN_READ_BYTES = 512 * 1024;

export type Native = Bun.Socket<BunSocket | undefined>;

export class BunSocket extends StreamSocket {
  readonly releasesChunks = true;
  readonly #native: Native;
  /** The part of a write that the kernel had no room for. */
  #blocked: { rest: Uint8Array; resolve(): void; reject(error: Error): void } | undefined;
  #gathered = 0;
  #awaited = false;
  #paused = false;
  #closed = false;

  static readonly handlers: Bun.SocketHandler<BunSocket | undefined> = {
    data: ({ data: socket }, chunk) => socket && socket.#onData(chunk),
    drain: ({ data: socket }) => socket && socket.#onDrain(),
    end: ({ data: socket }) => socket && socket.#onEnd(),
    close: ({ data: socket }, error) => socket && socket.#onClose(error),
    error: ({ data: socket }) => socket?.destroy(true),
  };

  constructor(native: Native) {
    super();
    this.#native = native;
    native.data = this;
  }

  /** Bun reads 512 KiB at most. While reads are that full, several are gathered: each write has a high fixed cost. */
  #onData(chunk: Uint8Array): void {
    const isFull = chunk.length === BUN_READ_BYTES;
    if (this.#gathered + chunk.length > LARGE_BYTES) this.#passGathered();
    const mayGather = isFull && this.isFastAfter(chunk.length) && this.reusing && this.#awaited;
    if (mayGather && !this.large && (this.large = pool.take())) {
      setImmediate(() => this.#passGathered());
    }
    if (!this.#awaited || !this.large) return this.#pass(chunk);
    this.large.set(chunk, this.#gathered);
    this.#gathered += chunk.length;
    if (!isFull || this.#gathered + BUN_READ_BYTES > LARGE_BYTES) this.#passGathered();
  }

  #passGathered(): void {
    const length = this.#gathered;
    this.#gathered = 0;
    if (length > 0) this.#pass(this.large!.subarray(0, length));
  }

  #pass(chunk: Uint8Array): void {
    this.#awaited = false;
    if (!this.receive(chunk)) this.pause();
  }

  override pause(): void {
    if (this.#paused || this.#closed) return;
    this.#paused = true;
    this.#native.pause();
  }

  protected demand(): void {
    this.returnLarge();
    this.#awaited = true;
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

  #onEnd(): void {
    this.#passGathered();
    this.receiveFin();
  }

  /** If we sent FIN first, the peer's FIN shows only as a close without an error. */
  #onClose(error?: Error): void {
    this.#passGathered();
    this.forfeitLarge();
    if (error || this.#closed) this.receiveReset(error);
    else this.receiveFin();
    this.#closed = true;
    this.#blocked?.reject(connectionLost(error));
    this.#blocked = undefined;
  }

  /** Not `end()`, which closes both directions. */
  protected sendFin(): void {
    if (this.#closed) throw connectionLost();
    this.#native.shutdown();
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
    if (reset) this.#native.terminate();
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
