import { connectionLost, ignore, ProxyError } from "../errors.ts";
import type { Socket } from "../network.ts";
import type { Parser } from "./parser.ts";

/** How much early data is held while a request is pending. Beyond it, the sender is held back. */
const READ_AHEAD = { bytes: 64 * 1024, chunks: 64 };

export type Read = { done: false; value: Uint8Array } | { done: true; value?: Uint8Array };

/** A socket in use: its reader, its writer, and bytes that were read before their time. */
export class Channel {
  readonly socket: Socket;
  readonly #reader: ReadableStreamDefaultReader<Uint8Array>;
  readonly #writer: WritableStreamDefaultWriter<Uint8Array>;
  #held: Uint8Array[] | undefined;
  #pendingRead: Promise<Read> | undefined;
  #onGone: ((reset: boolean) => void) | undefined;
  #sleepTimer: ReturnType<typeof setTimeout> | undefined;
  #ended: Promise<void> | undefined;
  closed = false;

  constructor(socket: Socket) {
    this.socket = socket;
    this.#reader = socket.readable.getReader();
    this.#writer = socket.writable.getWriter();
  }

  get hasUnread(): boolean {
    return Boolean(this.#held?.length);
  }

  read(): Promise<Read> {
    this.#onGone = undefined;
    if (this.#held?.length) return Promise.resolve({ done: false, value: this.#held.shift()! });
    const pending = this.#pendingRead;
    this.#pendingRead = undefined;
    return pending ?? this.#reader.read();
  }

  unread(bytes: Uint8Array): void {
    if (bytes.length > 0) (this.#held ??= []).unshift(bytes);
  }

  /** Reads one message and leaves what follows it. Gives `undefined` if the peer's FIN comes first. */
  async parse<T>(parser: Parser<T>): Promise<T | undefined> {
    while (true) {
      let read: Read;
      try {
        read = await this.read();
      } catch (error) {
        throw error instanceof ProxyError ? error : connectionLost(error);
      }
      if (read.done) return undefined;
      const parsed = parser(read.value);
      if (parsed) {
        this.unread(parsed.rest);
        return parsed.value;
      }
    }
  }

  /** Until the next `read`, reports the peer's FIN or reset. Some runtimes see neither unless a read is pending. */
  watch(onGone: (reset: boolean) => void): void {
    this.#onGone = onGone;
    this.#readAhead(this.#held?.reduce((sum, chunk) => sum + chunk.length, 0) ?? 0);
  }

  #readAhead(heldBytes: number): void {
    if (!this.#onGone || heldBytes >= READ_AHEAD.bytes || (this.#held?.length ?? 0) >= READ_AHEAD.chunks) return;
    const pending = this.#pendingRead ??= this.#reader.read();
    pending.then((read) => {
      if (this.#pendingRead !== pending) return;
      if (read.done) return this.#onGone?.(false);
      this.#pendingRead = undefined;
      (this.#held ??= []).push(read.value);
      this.#readAhead(heldBytes + read.value.length);
    }, () => this.#onGone?.(true));
  }

  /** Reads and drops until the peer's FIN. Rejects on a reset. */
  async discard(): Promise<void> {
    while (!(await this.read()).done);
  }

  write(bytes: Uint8Array): Promise<void> {
    return this.#writer.write(bytes);
  }

  /** Sends FIN after what was written. */
  end(): Promise<void> {
    return this.#ended ??= this.#writer.close();
  }

  /** A pause in reading that leaves no timer behind: if the channel closes meanwhile, it never ends. */
  sleep(ms: number): Promise<void> {
    return new Promise((resolve) => {
      if (!this.closed) this.#sleepTimer = setTimeout(resolve, ms);
    });
  }

  keepAlive(): void {
    if (!this.closed) this.socket.keepAlive?.();
  }

  close(reset = false): void {
    if (this.closed) return;
    this.closed = true;
    this.#onGone = undefined;
    if (this.#sleepTimer !== undefined) clearTimeout(this.#sleepTimer);
    if (this.socket.destroy) return this.socket.destroy(reset);
    (reset ? this.#writer.abort(connectionLost()) : this.#writer.close()).catch(ignore);
    this.#reader.cancel().catch(ignore);
  }

  /** Hands the connection on as streams again, unread bytes first. It closes by itself when both have finished. */
  detach(): Socket {
    let openDirections = 2;
    const finishDirection = (): void => {
      if (--openDirections === 0) this.close();
    };
    return {
      readable: new ReadableStream({
        pull: async (controller) => {
          const read = await this.read().catch((error) => {
            this.close();
            throw error;
          });
          if (!read.done) return controller.enqueue(read.value);
          controller.close();
          finishDirection();
        },
        cancel: () => this.close(),
      }, { highWaterMark: 0 }),
      writable: new WritableStream({
        // A blocked write holds back `abort`, but not the signal.
        start: (controller) => controller.signal?.addEventListener("abort", () => this.close(true)),
        write: (chunk) =>
          this.write(chunk).catch((error) => {
            finishDirection();
            throw error;
          }),
        close: () => this.end().finally(finishDirection),
        abort: () => this.close(true),
      }),
      destroy: (reset) => this.close(reset),
      keepAlive: () => this.keepAlive(),
    };
  }
}
