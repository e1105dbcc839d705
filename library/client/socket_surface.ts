import type { Buffer } from "node:buffer";
import type { AddressInfo } from "node:net";
import { Duplex } from "node:stream";
import { clearTimeout, setImmediate, setTimeout } from "node:timers";
import type { Ends } from "../../core/network.ts";

/** What `net.Socket` adds to a stream, less all that moves bytes or ends the connection. */
export abstract class SocketSurface extends Duplex {
  connecting = true;
  bytesRead = 0;
  timeout: number | undefined;
  /** Without what is still in the stream's buffer. */
  protected bytesSent = 0;
  protected findEnds: (() => Ends | undefined) | undefined;
  #ends: Ends | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;

  abstract ref(): this;
  abstract unref(): this;

  /** Those of the real connection: to the target, or to the upstream. */
  #end(side: keyof Ends): Partial<AddressInfo> {
    const end = (this.#ends ??= this.findEnds?.())?.[side];
    return end ? { address: end.address, family: end.address.includes(":") ? "IPv6" : "IPv4", port: end.port } : {};
  }

  address(): Partial<AddressInfo> {
    return this.#end("local");
  }

  get localAddress(): string | undefined {
    return this.#end("local").address;
  }

  get localFamily(): string | undefined {
    return this.#end("local").family;
  }

  get localPort(): number | undefined {
    return this.#end("local").port;
  }

  get remoteAddress(): string | undefined {
    return this.#end("remote").address;
  }

  get remoteFamily(): string | undefined {
    return this.#end("remote").family;
  }

  get remotePort(): number | undefined {
    return this.#end("remote").port;
  }

  get pending(): boolean {
    return this.connecting || this.destroyed;
  }

  get readyState(): string {
    if (this.connecting) return "opening";
    if (this.readable) return this.writable ? "open" : "readOnly";
    return this.writable ? "writeOnly" : "closed";
  }

  get bufferSize(): number {
    return this.writableLength;
  }

  get bytesWritten(): number {
    return this.queuedWrites().reduce((sum, chunk) => sum + chunk.length, this.bytesSent);
  }

  /** Those behind the one that is under way. */
  protected queuedWrites(): Buffer[] {
    const { writableBuffer = [] } = this as { writableBuffer?: { chunk: Buffer }[] };
    return writableBuffer.map(({ chunk }) => chunk);
  }

  /** It is connected already, and to the target that was judged, whatever the caller names. */
  connect(...args: unknown[]): this {
    const listener = args.at(-1);
    if (typeof listener === "function") this.once("connect", () => listener());
    if (!this.connecting) setImmediate(() => this.destroyed || this.emit("connect") && this.emit("ready"));
    return this;
  }

  setTimeout(ms: number, listener?: () => void): this {
    clearTimeout(this.#timer);
    this.timeout = ms;
    this.#timer = ms > 0 && !this.destroyed ? setTimeout(() => this.emit("timeout"), ms).unref() : undefined;
    return listener ? this[ms > 0 ? "once" : "off"]("timeout", listener) : this;
  }

  protected noteActivity(): void {
    this.#timer?.refresh();
  }

  protected stopTimeout(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  /** The real socket has no delay, and gets keep-alive when it is old enough. */
  setNoDelay(): this {
    return this;
  }

  setKeepAlive(): this {
    return this;
  }

  destroySoon(): void {
    if (this.writable) this.end();
    if (this.writableFinished) this.destroy();
    else this.once("finish", () => this.destroy());
  }
}
