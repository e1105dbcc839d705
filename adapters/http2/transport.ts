import type { Buffer } from "node:buffer";
import { setImmediate } from "node:timers";
import type { Channel } from "../../core/io/channel.ts";
import { NodeDuplex } from "../streams/node_duplex.ts";
import { type FrameWatcher, watchFrames } from "./resets.ts";

/** With this much waiting for the client to read it, nothing more is read from it or written to it. */
const MAX_UNSENT_BYTES = 2 ** 20;
const PREFACE_BYTES = 24;

/** What node:http2 takes for the network. It emits "left" at the client's FIN. */
export class Transport extends NodeDuplex {
  readonly #incoming: (chunk: Buffer) => Buffer;
  readonly #outgoing: (chunk: Buffer) => Buffer;
  #drained: Promise<void> | undefined;
  #isDeaf = false;

  constructor(channel: Channel, { incoming, outgoing }: Record<"incoming" | "outgoing", FrameWatcher>) {
    super(channel, { allowHalfOpen: true });
    this.#incoming = watchFrames(incoming, { after: PREFACE_BYTES });
    this.#outgoing = watchFrames(outgoing, { after: 0 });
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
    return super.push(this.#incoming(chunk));
  }

  override _write(chunk: Buffer, encoding: string, done: () => void): void {
    super._write(this.#outgoing(chunk), encoding, done);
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
