import { Buffer } from "node:buffer";
import type net from "node:net";
import process from "node:process";
import { connectionLost } from "../../core/errors.ts";
import type { Ends } from "../../core/network.ts";
import { codeOf } from "../errors.ts";
import { KEEP_ALIVE_IDLE_MS, StreamSocket } from "../streams/stream_socket.ts";

const NOTHING = Buffer.alloc(0);
/** If a reset arrives together with data, these report a clean end without reading again. */
export const MISTAKES_RESETS: boolean = !("Deno" in globalThis) && !("Bun" in globalThis) &&
  parseInt(process.versions.node) < 24;

/** Bun's own sockets have the same four names. */
export function endsOf(
  { localAddress, localPort, remoteAddress, remotePort }: Pick<
    net.Socket,
    `${"local" | "remote"}${"Address" | "Port"}`
  >,
): Ends | undefined {
  if (!localAddress || !remoteAddress) return undefined;
  return { local: { address: localAddress, port: localPort! }, remote: { address: remoteAddress, port: remotePort! } };
}

/** A `node:net` socket, on any runtime. */
export class NodeSocket extends StreamSocket {
  readonly releasesChunks = true;
  readonly native: net.Socket;
  #paused = false;
  protected writeError: Error | undefined;

  constructor(native: net.Socket) {
    super();
    this.native = native.on("data", (chunk: Uint8Array) => {
      if (!this.receive(chunk)) this.pause();
    }).on("end", () => this.#onEnd()).on("error", (error) => this.receiveReset(error))
      .on("close", () => this.receiveReset());
    this.#outliveFailedWrites();
  }

  /** A `net.Socket` destroys itself when a write fails, and with it what the peer sent before it left. */
  #outliveFailedWrites(): void {
    const { native } = this;
    const { _write, _writev } = native;
    const noting = (done: () => void) => (error?: Error | null): void => {
      this.writeError ??= error ?? undefined;
      done();
    };
    native._write = (chunk, encoding, done) => _write.call(native, chunk, encoding, noting(done));
    if (_writev) native._writev = (chunks, done) => _writev.call(native, chunks, noting(done));
  }

  /** Whichever call comes first is told of a reset. After a write was, reading ends as if all were well. */
  #onEnd(): void {
    if (MISTAKES_RESETS && this.native.writable && !this.writeError) this.native.write(NOTHING);
    if (this.writeError && codeOf(this.writeError) === "ECONNRESET") this.receiveReset(this.writeError);
    else this.receiveFin();
  }

  override pause(): void {
    this.#paused = true;
    this.native.pause();
  }

  protected demand(): void {
    if (!this.#paused) return;
    this.#paused = false;
    this.native.resume();
  }

  /** Most writes finish at once, and a callback would cost each a tick. An empty write behind it waits for the rest. */
  write(chunk: Uint8Array): Promise<void> | void {
    const { native } = this;
    if (!this.writeError) native.write(chunk);
    if (this.writeError) throw connectionLost(this.writeError);
    if (native.writableLength === 0 && native.writable) return;
    return new Promise((resolve, reject) => {
      native.write(NOTHING, (error) => {
        const cause = error ?? this.writeError;
        if (cause || native.destroyed) reject(connectionLost(cause));
        else resolve();
      });
    });
  }

  protected sendFin(): void {
    if (this.native.destroyed) throw connectionLost();
    this.native.end();
  }

  ends(): Ends | undefined {
    return endsOf(this.native);
  }

  unref(): void {
    this.native.unref();
  }

  keepAlive(): void {
    this.native.setKeepAlive(true, KEEP_ALIVE_IDLE_MS);
  }

  destroy(reset: boolean): void {
    const { native } = this;
    if (native.destroyed) return;
    // A reset while a FIN is on its way out fails inside libuv, and leaks the descriptor.
    if (reset && !native.connecting && !native.writableEnded) native.resetAndDestroy();
    else native.destroy();
  }
}
