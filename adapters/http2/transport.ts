import { Buffer } from "node:buffer";
import { setImmediate } from "node:timers";
import { ignore } from "../../core/errors.ts";
import type { Channel } from "../../core/io/channel.ts";
import { NodeDuplex } from "../streams/node_duplex.ts";

/** With this much waiting for the client to read it, nothing more is read from it or written to it. */
const MAX_UNSENT_BYTES = 2 ** 20;
const PREFACE_BYTES = 24;
const FRAME_HEAD_BYTES = 9;
const RST_STREAM = 3;

/** What node:http2 takes for the network. It emits "left" at the client's FIN. */
export class Transport extends NodeDuplex {
  onStreamReset: (id: number) => void = ignore;
  #drained: Promise<void> | undefined;
  readonly #frameHead = Buffer.alloc(FRAME_HEAD_BYTES);
  #isDeaf = false;
  #gathered = 0;
  #toSkip = PREFACE_BYTES;

  constructor(channel: Channel) {
    super(channel, { allowHalfOpen: true });
  }

  /** Gives nothing if there is room now. Bun's node:http2 heeds no backpressure by itself. */
  room(): Promise<void> | undefined {
    if (this.writableLength < MAX_UNSENT_BYTES) return undefined;
    return this.#drained ??= new Promise((resolve) =>
      this.once("drain", () => {
        this.#drained = undefined;
        resolve();
      })
    );
  }

  /** Drops whatever still comes from the client. */
  deafen(): void {
    this.#isDeaf = true;
    this.removeAllListeners("data");
  }

  /** node:http2 is never told of the end: it would shut its side down, and fail an assertion at its next write. */
  override push(chunk: Buffer | null): boolean {
    if (!chunk) return this.emit("left");
    if (this.#isDeaf || this.writableEnded) return false;
    this.#findResets(chunk);
    return super.push(chunk);
  }

  /** Once our side of a stream has ended, node:http2 shows a reset with the code NO_ERROR as a clean end. */
  #findResets(chunk: Buffer): void {
    const head = this.#frameHead;
    let offset = this.#toSkip;
    while (offset < chunk.length) {
      const copied = chunk.copy(head, this.#gathered, offset);
      offset += copied;
      this.#gathered = (this.#gathered + copied) % FRAME_HEAD_BYTES;
      if (this.#gathered > 0) break;
      if (head[3] === RST_STREAM) this.onStreamReset(head.readUInt32BE(5) & 0x7fff_ffff);
      offset += head.readUIntBE(0, 3);
    }
    this.#toSkip = offset - chunk.length;
  }

  /** A turn between reads lets the streams that one read opened and reset end before the next is parsed. */
  override _read(): void {
    setImmediate(async () => {
      await this.room();
      if (!this.writableEnded) super._read();
    });
  }

  /** A session that is over may only finish writing. Closing is left to the core, which knows when that loses nothing. */
  override destroy(error?: Error): this {
    if (error) this.emit("left");
    return this.end();
  }
}
