import type { ServerHttp2Stream } from "node:http2";
import { connectionLost, ignore } from "../../core/errors.ts";
import type { Field } from "../../core/http/field_line.ts";
import { fieldValue } from "../../core/http/head.ts";
import type { Http2Stream } from "../../core/network.ts";
import { StreamSocket } from "../streams/stream_socket.ts";
import { fieldsOf, headersOf } from "./fields.ts";

interface Transport {
  room(): Promise<void> | undefined;
  keepAlive(): void;
}

/** One stream as a socket: END_STREAM is FIN, and RST_STREAM is a reset. */
export class Http2Socket extends StreamSocket implements Http2Stream {
  readonly fields: Field[];
  readonly hasContent: boolean;
  trailers: Field[] = [];
  onReset: () => void = ignore;
  wasCancelled = false;
  readonly #native: ServerHttp2Stream;
  readonly #transport: Transport;
  readonly #onBrokenTunnel: () => void;
  /** Bytes that the wire has shown, less those that the stream has given. */
  #dataDue = 0;
  #isWriting = false;
  #ownTrailers: readonly Field[] = [];
  #hasPeerEnded = false;
  #isResetDue = false;
  #isClosed = false;
  #failWrite: (error: Error) => void = ignore;

  constructor(
    native: ServerHttp2Stream,
    rawFields: string[],
    { transport, onBrokenTunnel }: { transport: Transport; onBrokenTunnel(): void },
  ) {
    super();
    this.#native = native;
    this.#transport = transport;
    this.#onBrokenTunnel = onBrokenTunnel;
    this.fields = fieldsOf(rawFields);
    this.hasContent = !native.endAfterHeaders;
    native.on("error", ignore).on("aborted", () => this.#onAborted())
      .on("data", (chunk: Uint8Array) => this.#onData(chunk))
      .on("trailers", (_: unknown, _flags: number, raw?: string[]) => this.trailers = fieldsOf(raw ?? []))
      .on("wantTrailers", () => native.sendTrailers(headersOf(this.#ownTrailers)))
      // A reset shows as an end too.
      .on("end", () => native.aborted || native.rstCode || this.#isResetDue ? this.#onReset() : this.#onEnd())
      .on("close", () => (native.rstCode || !this.#hasPeerEnded || !native.writableEnded) && this.#onReset());
  }

  expectData(length: number): void {
    this.#dataDue += length;
  }

  get hasAllData(): boolean {
    return this.#dataDue === this.#native.readableLength;
  }

  /** Once our side of a stream has ended, node:http2 shows a reset with the code NO_ERROR as a clean end. */
  expectReset({ isCancel }: { isCancel: boolean }): void {
    this.wasCancelled ||= isCancel && !this.#isClosed && !this.#isWriting;
    this.#isResetDue = true;
  }

  /** Does what the client's reset would have. */
  abort(): void {
    this.#onAborted();
    this.#native.destroy(connectionLost());
  }

  #onData(chunk: Uint8Array): void {
    // What came along with the head was not counted, and then the count says nothing.
    this.#dataDue = this.#dataDue >= chunk.length ? this.#dataDue - chunk.length : Infinity;
    if (!this.receive(chunk)) this.#native.pause();
  }

  /** Takes over what the stream holds, which would be lost with it. That is a window's worth at most. */
  salvage(): void {
    // Each read is also emitted as data.
    while (!this.#native.destroyed && this.#native.read() !== null);
  }

  #onAborted(): void {
    this.salvage();
    this.#onReset();
  }

  #onEnd(): void {
    this.#hasPeerEnded = true;
    this.receiveFin();
  }

  #onReset(): void {
    this.receiveReset();
    this.#failWrite(connectionLost());
    if (!this.#isClosed) this.onReset();
    this.#isClosed = true;
  }

  get #isGone(): boolean {
    return this.#isClosed || this.#native.destroyed || this.#native.closed;
  }

  respond(status: number, fields: readonly Field[], { mayHaveTrailers = false } = {}): void {
    if (this.#isGone) return;
    const headers = Object.assign(headersOf(fields), { ":status": status });
    if (status < 200) this.#native.additionalHeaders(headers);
    else this.#native.respond(headers, { waitForTrailers: mayHaveTrailers });
  }

  setTrailers(fields: readonly Field[]): void {
    this.#ownTrailers = fields;
  }

  protected demand(): void {
    this.#native.resume();
  }

  write(chunk: Uint8Array): Promise<void> {
    return new Promise((resolve, reject) => {
      if (this.#isGone) throw connectionLost();
      this.#failWrite = reject;
      this.#isWriting = true;
      this.#native.write(chunk, (error) => {
        this.#isWriting = false;
        if (error || this.#isClosed) reject(connectionLost(error));
        else Promise.resolve(this.#transport.room()).then(resolve);
      });
    });
  }

  override end(): void {
    this.sendFin();
  }

  protected sendFin(): void {
    if (this.#native.writableEnded && !this.#native.aborted) return;
    if (this.#isGone) throw connectionLost();
    this.#native.end();
  }

  keepAlive(): void {
    this.#transport.keepAlive();
  }

  destroy(reset: boolean): void {
    const native = this.#native;
    const wasGone = this.#isGone;
    this.#isClosed = true;
    this.#onReset();
    if (reset && !wasGone && native.headersSent && fieldValue(this.fields, ":method") === "CONNECT") {
      this.#onBrokenTunnel();
    }
    // Not `close(code)`, which sends END_STREAM first and makes a cut-off stream look whole.
    if (reset || wasGone || !native.headersSent) native.destroy(reset || !wasGone ? connectionLost() : undefined);
    else if (this.#hasPeerEnded || !this.hasContent) native.end().resume();
    else native.resume().close();
  }
}
