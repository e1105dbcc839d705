import { throwLost } from "../../core/errors.ts";
import { concat } from "../../core/text.ts";
import { mediumPool, pool } from "../streams/buffers.ts";
import { StreamSocket } from "../streams/stream_socket.ts";

/** A pending read holds its buffer, so this is what an idle socket costs. */
const SMALL_BYTES = 600;

export class DenoSocket extends StreamSocket {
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
    return this.#small;
  }

  write(chunk: Uint8Array): Promise<void> {
    return this.#conn.write(chunk).then(
      (written) => written < chunk.length ? this.write(chunk.subarray(written)) : undefined,
      throwLost,
    );
  }

  protected sendFin(): Promise<void> {
    return this.#conn.closeWrite();
  }

  unref(): void {
    this.#conn.unref();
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
