import { Buffer } from "node:buffer";
import { getSystemErrorName } from "node:util";
import { connectionLost, ignore } from "../../core/errors.ts";
import type { Ends } from "../../core/network.ts";
import { dialError } from "../errors.ts";
import type { Binding, Handle, Operation } from "../net/binding.ts";
import { MISTAKES_RESETS } from "../net/socket.ts";
import { MEDIUM_BYTES, mediumPool, pool } from "../streams/buffers.ts";
import { KEEP_ALIVE_IDLE_MS, StreamSocket } from "../streams/stream_socket.ts";

const EOF = -4095;
/** Every socket without a buffer of its own reads into this one, and the bytes are copied out at once. */
const scratch = Buffer.alloc(MEDIUM_BYTES);
/** A write that is done at once never uses its operation, so the next can have it. */
let spareWrite: Operation | undefined;

/** A TCP socket on Node's own handle. */
export class HandleSocket extends StreamSocket {
  readonly releasesChunks = true;
  readonly #node: Binding;
  readonly #handle: Handle;
  #buffer: Uint8Array = scratch;
  #medium: Uint8Array | undefined;
  #isReading = false;
  #state: "open" | "ending" | "closed" = "open";
  #mayBeReset = MISTAKES_RESETS;
  /** Whichever call comes first is told of a reset. After a write was, reading ends as if all were well. */
  #writeSawReset = false;

  constructor(node: Binding, handle: Handle) {
    super();
    this.#node = node;
    this.#handle = handle;
    // V8 makes `property = () => ...` in the old heap, where it would keep a closed tunnel alive.
    handle.onread = this.#onRead.bind(this);
    handle.useUserBuffer(scratch);
    handle.setNoDelay(true);
  }

  #onRead(): Uint8Array | undefined {
    const length = this.#node.streamBaseState[this.#node.kReadBytesOrError];
    if (length <= 0) return void (length < 0 && this.#onEnd(length));
    const buffer = this.#buffer;
    const isShared = buffer === scratch;
    // It must pause while a chunk lies in the large buffer.
    if (!this.receive(isShared ? this.#copy(length) : buffer.subarray(0, length)) || !isShared) this.pause();
    const isBusy = length === buffer.length && this.reusing && this.isFastAfter(length) && !pool.isExhausted;
    this.#buffer = isBusy ? this.large ??= pool.take()! : scratch;
    return this.#buffer === buffer ? undefined : this.#buffer;
  }

  /** A busy socket's copies would be garbage that the process is slow to give back, so they go into a lent buffer. */
  #copy(length: number): Uint8Array {
    const mayBorrow = length > MEDIUM_BYTES / 4 && this.reusing && !this.#medium;
    const chunk = mayBorrow ? (this.#medium = mediumPool.take()!).subarray(0, length) : Buffer.allocUnsafe(length);
    scratch.copy(chunk, 0, 0, length);
    return chunk;
  }

  #onEnd(status: number): void {
    if (status !== EOF || this.#writeSawReset) this.receiveReset(status === EOF ? undefined : systemError(status));
    else if (!this.#mayBeReset || this.#handle.readStart() < 0) this.receiveFin();
    this.#mayBeReset = false;
  }

  protected demand(): void {
    if (this.#medium) mediumPool.give(this.#medium);
    this.#medium = undefined;
    if (this.#isReading) return;
    if (this.#buffer === scratch) this.returnLarge();
    this.#isReading = true;
    const status = this.#handle.readStart();
    if (status < 0) this.receiveReset(systemError(status));
  }

  override pause(): void {
    if (this.#isReading && this.#state !== "closed") this.#handle.readStop();
    this.#isReading = false;
  }

  write(chunk: Uint8Array): Promise<void> | void {
    if (this.#state === "closed") throw connectionLost();
    const node = this.#node;
    const operation = spareWrite ??= new node.WriteWrap();
    const status = this.#handle.writeBuffer(operation, chunk);
    if (status === 0 && !node.streamBaseState[node.kLastWriteWasAsync]) return;
    spareWrite = undefined;
    if (status < 0) throw this.#writeFailure(status);
    operation.buffer = chunk;
    return new Promise((resolve, reject) => {
      operation.oncomplete = (status) => status < 0 ? reject(this.#writeFailure(status)) : resolve();
    });
  }

  #writeFailure(status: number): Error {
    const cause = systemError(status);
    this.#writeSawReset ||= cause.code === "ECONNRESET";
    return connectionLost(cause);
  }

  protected sendFin(): void {
    if (this.#state === "closed") throw connectionLost();
    const operation = new this.#node.ShutdownWrap();
    operation.oncomplete = ignore;
    this.#state = "ending";
    this.#handle.shutdown(operation);
  }

  ends(): Ends | undefined {
    const ends = { local: { address: "", port: 0 }, remote: { address: "", port: 0 } };
    return this.#handle.getsockname(ends.local) || this.#handle.getpeername(ends.remote) ? undefined : ends;
  }

  unref(): void {
    this.#handle.unref();
  }

  keepAlive(): void {
    if (this.#state !== "closed") this.#handle.setKeepAlive(true, KEEP_ALIVE_IDLE_MS / 1000);
  }

  destroy(reset: boolean): void {
    if (this.#state === "closed") return;
    // A reset while a FIN is on its way out fails inside libuv, and leaks the descriptor.
    if (reset && this.#state === "open") this.#handle.reset();
    else this.#handle.close();
    this.#state = "closed";
    this.forfeitLarge();
    if (this.#medium) mediumPool.forfeit();
    this.receiveReset();
  }
}

export function dialHandle(
  node: Binding,
  { address, port, signal }: { address: string; port: number; signal: AbortSignal },
): Promise<HandleSocket> {
  return new Promise((resolve, reject) => {
    const handle = new node.TCP(node.constants.SOCKET);
    const operation = new node.TCPConnectWrap();
    // Closing it completes the operation, as cancelled.
    const cancel = (): void => handle.close();
    const onComplete = (status: number): void => {
      signal.removeEventListener("abort", cancel);
      if (status === 0 && !signal.aborted) return resolve(new HandleSocket(node, handle));
      handle.close();
      reject(dialError(status < 0 ? connectError(status, { address, port }) : signal.reason));
    };
    operation.oncomplete = onComplete;
    const status = address.includes(":")
      ? handle.connect6(operation, address, port)
      : handle.connect(operation, address, port);
    if (status < 0) onComplete(status);
    else signal.addEventListener("abort", cancel);
  });
}

/** As `net.connect` words it. */
function connectError(errno: number, { address, port }: { address: string; port: number }): Error {
  const code = getSystemErrorName(errno);
  return Object.assign(new Error(`connect ${code} ${address}:${port}`), {
    errno,
    code,
    syscall: "connect",
    address,
    port,
  });
}

function systemError(status: number): Error & { code: string } {
  const code = getSystemErrorName(status);
  return Object.assign(new Error(code), { code });
}
