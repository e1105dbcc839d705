import { connectionLost, ignore, throwLost } from "../../core/errors.ts";
import type { Ends } from "../../core/network.ts";
import { concat } from "../../core/text.ts";
import type { Handle } from "../net/binding.ts";
import { BufferPool, mediumPool, pool } from "../streams/buffers.ts";
import { KEEP_ALIVE_IDLE_MS, StreamSocket } from "../streams/stream_socket.ts";
import { type Conn, core, reset, ridOf, setKeepAlive, twinOf } from "./internals.ts";

/** A pending read holds its buffer, so this is what an idle socket costs. */
const smallPool = new BufferPool(600, Infinity);
/** The kernel takes this much, whatever the peer does. */
const NEVER_BLOCKS_BYTES = 16_384;

export class DenoSocket extends StreamSocket {
  readonly releasesChunks = true;
  readonly #conn: Conn;
  /** Set while reads and writes go past `#conn`. */
  #rid: number | undefined;
  #small = smallPool.take();
  #medium: Uint8Array | undefined;
  #nextSize: "small" | "medium" | "large" = "small";
  #state: "open" | "ending" | "closed" = "open";
  #lastRead: Promise<unknown> | undefined;
  #lastWrite: Promise<unknown> | undefined;
  #bytesWritten = 0;
  /** Held from the first write that may block: by then it is too late to get one for a reset. */
  #twin: Handle | undefined;
  #owesKeepAlive = false;

  constructor(conn: Conn) {
    super();
    this.#conn = conn;
    this.#rid = ridOf(conn);
    conn.setNoDelay?.(true);
  }

  protected demand(): void {
    const buffer = this.#nextBuffer();
    const read = this.#rid === undefined ? this.#conn.read(buffer) : core!.read(this.#rid, buffer);
    this.#lastRead = read.then((length) => {
      if (this.#state === "closed") return;
      if (!length) return this.#onEnd();
      if (length < buffer.length) this.#nextSize = "small";
      else this.#nextSize = this.isFastAfter(length) && !pool.isExhausted ? "large" : "medium";
      this.receive(this.reusing ? buffer.subarray(0, length) : concat([buffer.subarray(0, length)]));
    }, (error) => this.receiveReset(error));
  }

  #nextBuffer(): Uint8Array {
    const size = this.#nextSize;
    if (size !== "large") this.returnLarge();
    else if ((this.large ??= pool.take())) return this.large;
    if (size !== "small") return this.#medium ??= mediumPool.take()!;
    if (this.#medium) mediumPool.give(this.#medium);
    this.#medium = undefined;
    return this.#small!;
  }

  /** The reader has asked for more, so it is done with the buffer. */
  #onEnd(): void {
    smallPool.give(this.#small!);
    this.#small = undefined;
    this.receiveFin();
  }

  write(chunk: Uint8Array): Promise<void> {
    if (this.#state === "closed") throw connectionLost();
    if ((this.#bytesWritten += chunk.length) > NEVER_BLOCKS_BYTES) this.#twin ??= twinOf(this.#conn);
    const write = this.#rid === undefined ? this.#conn.write(chunk) : core!.write(this.#rid, chunk);
    return this.#lastWrite = write.then((written) => {
      if (this.#owesKeepAlive) this.keepAlive();
      if (written < chunk.length) return this.write(chunk.subarray(written));
    }, throwLost);
  }

  protected sendFin(): Promise<void> {
    if (this.#state === "closed") throw connectionLost();
    this.#state = "ending";
    return this.#conn.closeWrite();
  }

  ends(): Ends {
    const { localAddr, remoteAddr } = this.#conn;
    return {
      local: { address: localAddr.hostname, port: localAddr.port },
      remote: { address: remoteAddr.hostname, port: remoteAddr.port },
    };
  }

  unref(): void {
    this.#rid = undefined;
    this.#conn.unref();
  }

  keepAlive(): void {
    this.#owesKeepAlive = this.#state !== "closed" && !setKeepAlive(this.#conn, KEEP_ALIVE_IDLE_MS / 1000);
  }

  destroy(withReset: boolean): void {
    const state = this.#state;
    if (state === "closed") return;
    this.#state = "closed";
    this.forfeitLarge();
    if (this.#small) smallPool.forfeit();
    if (this.#medium) mediumPool.forfeit();
    if (withReset && state === "open") {
      reset(this.#conn, [this.#lastRead, this.#lastWrite], this.#twin).catch(ignore);
    } else {
      this.#conn.close();
      this.#twin?.close();
    }
    this.receiveReset();
  }
}
