import { Buffer } from "node:buffer";
import process from "node:process";
import type { Duplex } from "node:stream";
import { clearTimeout, setImmediate, setTimeout } from "node:timers";
import type { TLSSocket } from "node:tls";
import { connectionLost } from "../../core/errors.ts";
import type { Ends } from "../../core/network.ts";
import type { Target } from "../../core/policy/target.ts";
import { InnerEnd } from "./inner_end.ts";
import { SocketSurface } from "./socket_surface.ts";
import { brokenPipe, PeerReset } from "./system_errors.ts";
import { lendHandle, watchForTls } from "./tls_above.ts";

type Done = (error?: Error | null) => void;

/** A real socket's writes are with the kernel by the time of a `destroy()`. Ours get this long to reach it. */
const LINGER_MS = 100;
/** How long a failure waits behind bytes that nobody reads. A caller who waits for a write may never read. */
const UNREAD_MS = { writing: 2000, otherwise: 60_000 };

export interface SocketOwner {
  /** Whether this socket is to keep the process alive. */
  hold(isHeld: boolean): void;
  /** Ends the tunnel at once, as a failure if there is a `reason`. */
  end(reason?: Error): void;
}

/** A tunnel that behaves as a `net.Socket`, except that a failure never overtakes the bytes that came before it. */
export class ClientSocket extends SocketSurface {
  readonly inner: InnerEnd = new InnerEnd({
    onData: this.#onData.bind(this),
    onFin: this.#onFin.bind(this),
    onStall: this.#updateHold.bind(this),
  });
  /** The stream that the caller holds: this one, or TLS over it. */
  top: Duplex = this;
  /** Turns a reset into the error that the caller is given. */
  wordReset: (reset: PeerReset) => Error = (reset) => reset.cause;
  readonly #owner: SocketOwner;
  #allowsHalfOpen = false;
  #owesEnd = false;
  #hasSaidGoodbye = false;
  #isReferenced = true;
  #failure: Error | undefined;
  #endReason: Error | undefined;
  #unreadTimer: ReturnType<typeof setTimeout> | undefined;

  constructor(owner: SocketOwner) {
    super({ emitClose: false });
    this.#owner = owner;
  }

  static {
    // node:tls gives no other sign of taking a stream than to ask for this. node:stream asks only after the end.
    Object.defineProperty(this.prototype, "allowHalfOpen", {
      get(this: ClientSocket) {
        if (!this.#isUnderTls && !this.readableEnded) watchForTls(this, (secured) => this.putUnder(secured));
        return this.#allowsHalfOpen;
      },
      set(this: ClientSocket, value: boolean) {
        if (#allowsHalfOpen in this) this.#allowsHalfOpen = value;
      },
    });
  }

  get #isUnderTls(): boolean {
    return this.top !== this;
  }

  putUnder(secured: TLSSocket): void {
    if (this.top !== secured) lendHandle(this, this.top = secured);
    // TLS copies what it is given, so the real socket can read into the same memory again.
    this.inner.releasesChunks ||= this.connecting;
  }

  opened({ host, address }: Target, findEnds: () => Ends | undefined): void {
    if (this.destroyed) return;
    this.findEnds = findEnds;
    if (!address && this.top.listenerCount("lookup") > 0) {
      this.top.emit("lookup", null, this.remoteAddress, this.remoteFamily === "IPv6" ? 6 : 4, host);
    }
    this.connecting = false;
    this.noteActivity();
    this.emit("connect");
    this.emit("ready");
  }

  #onData(chunk: Buffer): boolean {
    this.bytesRead += chunk.length;
    this.noteActivity();
    const hasRoom = this.push(chunk);
    return this.inner.releasesChunks ? this.readableLength === 0 : hasRoom;
  }

  /** A stream that has ended both ways closes, and TLS over it would then drop what it has decrypted. It is only told. */
  #onFin(): void {
    if (this.#isUnderTls) this.#owesEnd = true;
    else this.push(null);
    this.read(0);
  }

  override read(size?: number): unknown {
    const chunk = super.read(size);
    if (this.readableLength === 0) this.inner.makeRoom();
    if (this.#owesEnd && this.readableLength === 0) {
      this.#owesEnd = false;
      process.nextTick(() => this.destroyed || this.emit("end"));
    }
    // The rest of what it asks for will never come.
    if (this.#failure && size && !chunk && !this.inner.hasFin) setImmediate(() => this.#report());
    return chunk;
  }

  override _read(): void {
    if (!this.inner.releasesChunks) this.inner.makeRoom();
  }

  override write(...args: unknown[]): boolean {
    if (!this.readableEnded || !this.writableEnded || this.#allowsHalfOpen) {
      return Reflect.apply(super.write, this, args);
    }
    const [error, done] = [brokenPipe(), args.at(-1)];
    if (typeof done === "function") process.nextTick(done, error);
    this.destroy(error);
    return false;
  }

  override _write(chunk: Uint8Array, _encoding: string, done: Done): void {
    this.bytesSent += chunk.length;
    if (this.connecting) this.once("connect", () => this.#send(chunk, done));
    else this.#send(chunk, done);
  }

  override _writev(chunks: { chunk: Uint8Array }[], done: Done): void {
    this._write(Buffer.concat(chunks.map(({ chunk }) => chunk)), "buffer", done);
  }

  #send(chunk: Uint8Array, done: Done): void {
    this.noteActivity();
    this.inner.offer(chunk, () => {
      this.noteActivity();
      done(this.destroyed ? this.errored : null);
    });
    if (this.#failure) this.#awaitReader();
  }

  override _final(done: Done): void {
    if (this.connecting) return void this.once("connect", () => this._final(done));
    this.inner.finish();
    done();
  }

  fail(error: Error): void {
    if (this.destroyed) return;
    this.#failure = error;
    // Unlike `on`, this does not set a stream flowing.
    for (const stream of new Set([this, this.top])) stream.prependListener("data", () => this.#awaitReader());
    this.#awaitReader();
  }

  #awaitReader(): void {
    const { inner } = this;
    // TLS answers the peer's end with a word of its own, and a real socket's first write to a peer that left succeeds.
    if (inner.hasFin && inner.isSending && this.#isUnderTls && !this.#hasSaidGoodbye) {
      this.#hasSaidGoodbye = true;
      return process.nextTick(() => inner.release());
    }
    // After the peer's FIN, only a write can find out.
    if (inner.hasFin && !inner.isSending) return;
    clearTimeout(this.#unreadTimer);
    this.#unreadTimer = setTimeout(() => this.#report(), inner.isSending ? UNREAD_MS.writing : UNREAD_MS.otherwise);
    if (!inner.isSending) this.#unreadTimer.unref();
    setImmediate(() => this.readableLength + this.top.readableLength === 0 && this.#report());
  }

  #report(): void {
    const failure = this.#failure;
    // TLS that has read its own end has lost nothing.
    if (this.#isUnderTls && this.top.readableEnded) this.top.destroy();
    else if (!(failure instanceof PeerReset)) this.top.destroy(failure);
    else this.top.destroy(this.inner.hasFin ? brokenPipe() : this.wordReset(failure));
  }

  override _destroy(error: Error | null, done: Done): void {
    this.stopTimeout();
    clearTimeout(this.#unreadTimer);
    this.inner.abandon();
    if (this.inner.isSending && !this.#failure) this.#linger();
    else {
      this.#owner.end(this.#endReason);
      process.nextTick(() => this.inner.release());
    }
    this.connecting = false;
    done(error);
    // TLS above says why it failed on the next tick, and a real socket closes after that.
    (this.#isUnderTls ? setImmediate : process.nextTick)(() => this.emit("close", error !== null));
  }

  #linger(): void {
    const end = (): void => {
      clearTimeout(timer);
      this.#owner.end(this.#endReason);
    };
    const timer = setTimeout(end, LINGER_MS);
    const rest = Buffer.concat(this.writableCorked ? [] : this.queuedWrites());
    process.nextTick(() => {
      this.inner.release();
      this.inner.offer(rest, end);
    });
  }

  /** Ends the tunnel as the process's end would, without an event. If the process goes on, the next write fails. */
  endUnnoticed(): void {
    this.inner.hasFin = true;
    this.inner.abandon();
    this.#owner.end();
  }

  resetAndDestroy(): this {
    this.#endReason = connectionLost();
    return this.destroy();
  }

  /** As with a real socket, one that nobody reads keeps no process alive. */
  #updateHold(): void {
    this.#owner.hold(this.#isReferenced && !this.inner.isStalled);
  }

  ref(): this {
    this.#isReferenced = true;
    this.#updateHold();
    return this;
  }

  unref(): this {
    this.#isReferenced = false;
    this.#updateHold();
    return this;
  }
}
