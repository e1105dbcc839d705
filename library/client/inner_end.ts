import { Buffer } from "node:buffer";
import process from "node:process";
import { StreamSocket } from "../../adapters/streams/stream_socket.ts";
import { connectionLost } from "../../core/errors.ts";

/** The caller's end. */
export interface OuterEnd {
  /** Gives false if there is no room for more, until `makeRoom`. */
  onData(chunk: Buffer): boolean;
  onFin(): void;
  /** `isStalled` may have changed. */
  onStall(): void;
}

/** The proxy's end of a `ClientSocket`. */
export class InnerEnd extends StreamSocket {
  readonly isInProcess = true;
  protected override promptChunks = Infinity;
  #outer: OuterEnd | undefined;
  /** The caller's write, which is done when the proxy asks for more. */
  #onTaken: (() => void) | undefined;
  #onRoom: (() => void) | undefined;
  #isClosed = false;
  hasFin = false;
  /** Set if the outer end gives no room until it is done with the last chunk. */
  releasesChunks = false;

  constructor(outer: OuterEnd) {
    super();
    this.#outer = outer;
  }

  get isSending(): boolean {
    return this.#onTaken !== undefined;
  }

  /** Whether nothing can happen until the caller acts. */
  get isStalled(): boolean {
    return (this.hasFin || this.#onRoom !== undefined) && !this.isSending;
  }

  offer(chunk: Uint8Array, onTaken: () => void): void {
    const wasStalled = this.isStalled;
    this.#onTaken = onTaken;
    if (wasStalled) this.#outer?.onStall();
    if (!this.#isClosed) this.receive(chunk);
  }

  finish(): void {
    this.receiveFin();
  }

  makeRoom(): void {
    if (!this.#onRoom) return;
    this.#onRoom();
    this.#onRoom = undefined;
    this.#outer?.onStall();
  }

  /** From now on, what comes in is dropped. */
  abandon(): void {
    this.#outer = undefined;
  }

  /** Lets the caller's write go, whether or not it was sent. */
  release(): void {
    const onTaken = this.#onTaken;
    this.#onTaken = undefined;
    if (onTaken) outsideThePump(onTaken);
    if (this.isStalled) this.#outer?.onStall();
  }

  protected demand(): void {
    this.release();
  }

  write(chunk: Uint8Array): Promise<void> | void {
    if (this.#isClosed) throw connectionLost();
    const outer = this.#outer;
    if (!outer || chunk.length === 0) return;
    const bytes = Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length);
    if (outsideThePump(() => outer.onData(bytes)) !== false) return;
    const room = new Promise<void>((resolve) => this.#onRoom = resolve);
    outer.onStall();
    return room;
  }

  override end(): void {
    this.sendFin();
  }

  protected sendFin(): void {
    this.hasFin = true;
    outsideThePump(() => this.#outer?.onFin());
    this.#outer?.onStall();
  }

  keepAlive(): void {}

  destroy(): void {
    this.#isClosed = true;
    this.receiveReset();
  }
}

/** What a caller's listener throws is the process's to handle, as with a real socket. It is no failure of the tunnel. */
function outsideThePump<T>(call: () => T): T | undefined {
  try {
    return call();
  } catch (error) {
    process.nextTick(() => {
      throw error;
    });
  }
}
