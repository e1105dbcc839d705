import { connectionLost, ignore, throwLost } from "../../core/errors.ts";
import { concat } from "../../core/text.ts";
import type { Handle } from "../net/binding.ts";
import { BufferPool, mediumPool, pool } from "../streams/buffers.ts";
import { KEEP_ALIVE_IDLE_MS, StreamSocket } from "../streams/stream_socket.ts";
import { type Conn, core, reset, ridOf, setKeepAlive, twinOf } from "./internals.ts";

/** A pending read holds its buffer, so this is what an idle socket costs. */
const smallPool = new BufferPool(600, Infinity);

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
  /** Held while a write waits for room, in case it has to be reset meanwhile. */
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
    const write = this.#rid === undefined ? this.#conn.write(chunk) : core!.write(this.#rid, chunk);
    return this.#lastWrite = write.then((written) => {
      if (this.#owesKeepAlive) this.keepAlive();
      if (written < chunk.length) return this.#writeRest(chunk.subarray(written));
    }, throwLost);
  }

  async #writeRest(rest: Uint8Array): Promise<void> {
    if (this.#state !== "closed") this.#twin = twinOf(this.#conn);
    try {
      while (rest.length > 0 && this.#state !== "closed") {
        rest = rest.subarray(await this.#conn.write(rest).catch(throwLost));
      }
    } finally {
      this.#twin?.close();
      this.#twin = undefined;
    }
    if (rest.length > 0) throw connectionLost();
    if (this.#owesKeepAlive) this.keepAlive();
  }

  protected sendFin(): Promise<void> {
    if (this.#state === "closed") throw connectionLost();
    this.#state = "ending";
    return this.#conn.closeWrite();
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
    if (withReset && state === "open") reset(this.#conn, [this.#lastRead, this.#lastWrite], this.#twin).catch(ignore);
    else this.#conn.close();
    this.receiveReset();
  }
}
