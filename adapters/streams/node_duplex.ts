import { Buffer } from "node:buffer";
import { Duplex } from "node:stream";
import type { Channel } from "../../core/io/channel.ts";

type Done = (error?: Error | null) => void;

/** A channel as a Node stream, with half-close and backpressure. `Duplex.fromWeb` loses the first. */
export class NodeDuplex extends Duplex {
  readonly #channel: Channel;

  constructor(channel: Channel, { allowHalfOpen }: { allowHalfOpen: boolean }) {
    super({ allowHalfOpen });
    this.#channel = channel;
  }

  keepAlive(): void {
    this.#channel.keepAlive();
  }

  override _read(): void {
    this.#channel.read().then(({ done, value }) => {
      if (done) this.push(null);
      else if (value.length === 0) this._read();
      else this.push(Buffer.from(value.buffer, value.byteOffset, value.length));
    }, (error) => this.destroy(error));
  }

  /** A failure is left for a read to report: here it would end the stream before the peer's last bytes were read. */
  override _write(chunk: Uint8Array, _encoding: string, done: Done): void {
    const next = (): void => done();
    this.#channel.write(chunk).then(next, next);
  }

  override _writev(chunks: { chunk: Uint8Array }[], done: Done): void {
    this._write(Buffer.concat(chunks.map(({ chunk }) => chunk)), "buffer", done);
  }

  override _final(done: Done): void {
    this.#channel.end().then(() => done(), done);
  }

  override _destroy(error: Error | null, done: Done): void {
    this.#channel.close(error !== null);
    done(error);
  }
}
