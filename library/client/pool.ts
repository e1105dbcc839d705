// The connections of `fetch`. undici's own pool does not say which request a dial is for, nor which connection is idle.

import type { Buffer } from "node:buffer";
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
// On Bun, the bare name is a shim that ignores `dispatcher`.
import undici, { type Dispatcher } from "undici/index.js";
import { ignore } from "../../core/errors.ts";
import { established, type Opener } from "./opener.ts";
import { PeerReset } from "./system_errors.ts";

const MAX_HEAD_BYTES = 64 * 1024;

type Handler = Dispatcher.DispatchHandler;

/** One connection at a time to one origin, for one request at a time. */
interface Line {
  readonly client: InstanceType<typeof undici.Client>;
  readonly origin: string;
  socket?: Duplex;
  /** That of its present request. */
  signal?: AbortSignal;
}

export class Pool {
  readonly #open: Opener;
  readonly #idle = new Map<string, Line[]>();
  #isRetired = false;

  constructor(open: Opener) {
    this.#open = open;
  }

  dispatch(options: Dispatcher.DispatchOptions, handler: Handler, signal?: AbortSignal): boolean {
    const origin = String(options.origin);
    const line = this.#idle.get(origin)?.at(-1) ?? this.#newLine(origin);
    this.#takeIfIdle(line);
    line.signal = signal;
    finishWhenWhole(handler);
    const { onComplete, onError } = handler;
    handler.onComplete = (trailers) => {
      this.#keep(line);
      onComplete!.call(handler, trailers);
    };
    handler.onError = (error) => {
      line.client.close().catch(ignore);
      onError!.call(handler, error instanceof PeerReset ? error.cause : error);
    };
    return line.client.dispatch(options, handler);
  }

  /** No connection that is open now is used for another request. */
  retire(): void {
    this.#isRetired = true;
    for (const line of [...this.#idle.values()].flat()) this.#closeIfIdle(line);
  }

  #newLine(origin: string): Line {
    const client = new undici.Client(origin, {
      maxHeaderSize: MAX_HEAD_BYTES,
      connect: (_, done) =>
        void this.#connect(line).then((socket) => done(null, socket as Socket), (error) => done(error, null)),
    });
    const line: Line = { client, origin };
    return line;
  }

  async #connect(line: Line): Promise<Duplex> {
    const { hostname, port, protocol } = new URL(line.origin);
    const isSecure = protocol === "https:";
    const socket = line.socket = this.#open(hostname, Number(port || (isSecure ? 443 : 80)), {
      tls: isSecure ? { ALPNProtocols: ["http/1.1"], sameAs: line.origin } : undefined,
      giveWay: () => this.#closeIfIdle(line),
      // undici takes ECONNRESET for the proper end of a body that has no length, though it may be cut off.
      wordReset: (reset) => reset,
    });
    socket.once("close", () => {
      if (line.socket === socket) this.#takeIfIdle(line);
      // undici reads what is left at a close, and the `end` that may follow would throw where nobody can catch it.
      socket.removeAllListeners("end");
    });
    return await established(socket, isSecure ? "secureConnect" : "connect", line.signal);
  }

  #keep(line: Line): void {
    line.signal = undefined;
    if (this.#isRetired || line.socket?.destroyed) return void line.client.close().catch(ignore);
    const idle = this.#idle.get(line.origin);
    if (idle) idle.push(line);
    else this.#idle.set(line.origin, [line]);
  }

  #takeIfIdle(line: Line): boolean {
    const idle = this.#idle.get(line.origin) ?? [];
    const index = idle.lastIndexOf(line);
    if (index === -1) return false;
    idle.splice(index, 1);
    if (idle.length === 0) this.#idle.delete(line.origin);
    return true;
  }

  #closeIfIdle(line: Line): boolean {
    if (!this.#takeIfIdle(line)) return false;
    line.socket!.destroy();
    return true;
  }
}

/** If undici pauses at a body's last byte, it does not know that the body is whole, and fails it when the server leaves. */
function finishWhenWhole(handler: Handler): void {
  const { onHeaders, onData } = handler;
  let missing = NaN;
  handler.onHeaders = (status, fields, resume, text) => {
    const index = fields.findIndex((field, index) => index % 2 === 0 && isContentLength(field));
    missing = index === -1 ? NaN : Number(String(fields[index + 1]));
    return onHeaders!.call(handler, status, fields, resume, text);
  };
  handler.onData = (chunk) => {
    const hasRoom = onData!.call(handler, chunk);
    return (missing -= chunk.length) === 0 || hasRoom;
  };
}

function isContentLength(name: Buffer): boolean {
  return name.length === 14 && String(name).toLowerCase() === "content-length";
}
