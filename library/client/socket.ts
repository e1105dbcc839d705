import { Buffer } from "node:buffer";
import { Duplex } from "node:stream";
import { clearTimeout, setImmediate, setTimeout } from "node:timers";
import { StreamSocket } from "../../adapters/streams/stream_socket.ts";
import { connectionLost } from "../../core/errors.ts";

type Done = (error?: Error | null) => void;

export interface SocketOwner {
  /** Whether this socket is to keep the process alive. */
  hold(isHeld: boolean): void;
  /** Ends the tunnel at once, as a failure if there is a `reason`. */
  end(reason?: Error): void;
}

/** The proxy's end of a `ClientSocket`. */
class InnerEnd extends StreamSocket {
  protected override promptChunks = Infinity;
  readonly #outer: ClientSocket;
  /** The caller's write, which is done when the proxy asks for more. */
  #onTaken: Done | undefined;
  #onRoom: (() => void) | undefined;
  isClosed = false;

  constructor(outer: ClientSocket) {
    super();
    this.#outer = outer;
  }

  /** Whether nothing can happen until the caller reads. */
  get isStalled(): boolean {
    return this.#onRoom !== undefined && this.#onTaken === undefined;
  }

  offer(chunk: Uint8Array, onTaken: Done): void {
    this.#onTaken = onTaken;
    if (this.#onRoom) this.#outer.updateHold();
    this.receive(chunk);
  }

  finish(): void {
    this.receiveFin();
  }

  makeRoom(): void {
    if (!this.#onRoom) return;
    this.#onRoom();
    this.#onRoom = undefined;
    this.#outer.updateHold();
  }

  protected demand(): void {
    const onTaken = this.#onTaken;
    this.#onTaken = undefined;
    onTaken?.();
  }

  write(chunk: Uint8Array): Promise<void> | void {
    if (this.isClosed) throw connectionLost();
    if (chunk.length === 0 || this.#outer.push(Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length))) return;
    const room = new Promise<void>((resolve) => this.#onRoom = resolve);
    this.#outer.updateHold();
    return room;
  }

  override end(): void {
    this.sendFin();
  }

  protected sendFin(): void {
    this.#outer.push(null);
  }

  keepAlive(): void {}

  destroy(): void {
    this.isClosed = true;
    this.receiveReset();
  }
}

/** A tunnel as a Node stream, with the methods of `net.Socket` that libraries call. */
export class ClientSocket extends Duplex {
  readonly inner: InnerEnd = new InnerEnd(this);
  readonly connecting = false;
  timeout: number | undefined;
  readonly #owner: SocketOwner;
  #isReferenced = true;
  #failure: Error | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(owner: SocketOwner) {
    super({ allowHalfOpen: false });
    this.#owner = owner;
  }

  /** What came before the failure is read first. */
  fail(error: Error): void {
    this.#failure = error;
    if (this.readableLength === 0) this.destroy(error);
  }

  override read(size?: number): unknown {
    const chunk = super.read(size);
    if (this.#failure && (this.readableLength === 0 || size && !chunk)) setImmediate(() => this.destroy(this.#failure));
    return chunk;
  }

  override _read(): void {
    this.#timer?.refresh();
    this.inner.makeRoom();
  }

  override _write(chunk: Uint8Array, _encoding: string, done: Done): void {
    this.#timer?.refresh();
    this.inner.offer(chunk, done);
  }

  override _writev(chunks: { chunk: Uint8Array }[], done: Done): void {
    this._write(Buffer.concat(chunks.map(({ chunk }) => chunk)), "buffer", done);
  }

  override _final(done: Done): void {
    this.inner.finish();
    done();
  }

  override _destroy(error: Error | null, done: Done): void {
    clearTimeout(this.#timer);
    this.#owner.end();
    done(error);
  }

  resetAndDestroy(): this {
    this.#owner.end(connectionLost());
    return this.destroy();
  }

  /** It is connected already, and to the target that was judged, whatever the caller names. */
  connect(...args: unknown[]): this {
    const listener = args.at(-1);
    if (typeof listener === "function") this.once("connect", () => listener());
    setImmediate(() => this.destroyed || this.emit("connect"));
    return this;
  }

  setTimeout(ms: number, listener?: () => void): this {
    clearTimeout(this.#timer);
    this.timeout = ms;
    this.#timer = ms > 0 ? setTimeout(() => this.emit("timeout"), ms).unref() : undefined;
    return listener ? this[ms > 0 ? "once" : "off"]("timeout", listener) : this;
  }

  /** As with a real socket, one that nobody reads keeps no process alive. */
  updateHold(): void {
    this.#owner.hold(this.#isReferenced && !this.inner.isStalled);
  }

  ref(): this {
    this.#isReferenced = true;
    this.updateHold();
    return this;
  }

  unref(): this {
    this.#isReferenced = false;
    this.updateHold();
    return this;
  }

  /** The real socket has no delay, and gets keep-alive when it is old enough. */
  setNoDelay(): this {
    return this;
  }

  setKeepAlive(): this {
    return this;
  }

  destroySoon(): void {
    this.end(() => this.destroy());
  }
}
