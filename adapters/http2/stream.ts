import type { OutgoingHttpHeaders, ServerHttp2Stream } from "node:http2";
import { connectionLost, ignore } from "../../core/errors.ts";
import type { Field } from "../../core/http/field_line.ts";
import type { Http2Stream } from "../../core/network.ts";
import { StreamSocket } from "../streams/stream_socket.ts";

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
  readonly #native: ServerHttp2Stream;
  readonly #transport: Transport;
  #ownTrailers: readonly Field[] = [];
  #hasPeerEnded = false;
  #isResetDue = false;
  #isClosed = false;
  #failWrite: (error: Error) => void = ignore;

  constructor(native: ServerHttp2Stream, rawFields: string[], transport: Transport) {
    super();
    this.#native = native;
    this.#transport = transport;
    this.fields = paired(rawFields);
    this.hasContent = !native.endAfterHeaders;
    native.on("error", ignore).on("aborted", () => this.#onAborted())
      .on("data", (chunk: Uint8Array) => this.receive(chunk) || native.pause())
      .on("trailers", (_: unknown, _flags: number, raw?: string[]) => this.trailers = paired(raw ?? []))
      .on("wantTrailers", () => native.sendTrailers(headersOf(this.#ownTrailers)))
      // A reset shows as an end too.
      .on("end", () => native.aborted || native.rstCode || this.#isResetDue ? this.#onReset() : this.#onEnd())
      .on("close", () => (native.rstCode || !this.#hasPeerEnded || !native.writableEnded) && this.#onReset());
  }

  expectReset(): void {
    this.#isResetDue = true;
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
      this.#native.write(chunk, (error) => {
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
    // Not `close(code)`, which sends END_STREAM first and makes a cut-off stream look whole.
    if (reset || wasGone || !native.headersSent) native.destroy(reset || !wasGone ? connectionLost() : undefined);
    else if (this.#hasPeerEnded || !this.hasContent) native.end().resume();
    else native.resume().close();
  }
}

function paired(raw: string[]): Field[] {
  return Array.from({ length: raw.length / 2 }, (_, index) => [raw[2 * index], raw[2 * index + 1]]);
}

/** node:http2 throws on a second field of many names, and on one that belongs to HTTP/1's upgrade. */
function headersOf(fields: readonly Field[]): OutgoingHttpHeaders {
  const headers: Record<string, string | string[]> = Object.create(null);
  for (const [written, value] of fields) {
    const name = written.toLowerCase();
    if (name === "set-cookie") ((headers[name] ??= []) as string[]).push(value);
    else if (name !== "http2-settings") headers[name] = name in headers ? `${headers[name]}, ${value}` : value;
  }
  return headers;
}
