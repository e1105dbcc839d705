import { connectionLost, ignore, ProxyError } from "../errors.ts";
import type { Direct, Ends, Read, Socket } from "../network.ts";
import type { Parsed, Parser } from "./parser.ts";
import { overStreams, streamsOver } from "./streams.ts";

/** How much early data is held while a request is pending. Beyond it, the sender is held back. */
const READ_AHEAD = { bytes: 64 * 1024, chunks: 64 };

/** What a write gives if it was done at once. */
export const DONE: Promise<void> = Promise.resolve();

/** A socket in use: its reader, its writer, and bytes that were read before their time. */
export class Channel {
  readonly socket: Socket;
  readonly #io: Direct;
  /** The last write, while any is under way. */
  #writing: Promise<void> | undefined;
  #held: Uint8Array[] | undefined;
  #pendingRead: Promise<Read> | undefined;
  #onGone: ((reset: boolean, cause?: unknown) => void) | undefined;
  #sleepTimer: ReturnType<typeof setTimeout> | undefined;
  #ended: Promise<void> | undefined;
  closed = false;

  constructor(socket: Socket) {
    this.socket = socket.direct && socket.destroy ? socket : overStreams(socket);
    this.#io = this.socket.direct!;
  }

  get hasUnread(): boolean {
    return Boolean(this.#held?.length);
  }

  get isWriting(): boolean {
    return this.#writing !== undefined && !this.closed;
  }

  /** Whether all that was written has left, and FIN behind it. */
  get hasEnded(): boolean {
    return this.#ended !== undefined && !this.isWriting;
  }

  get isSleeping(): boolean {
    return this.#sleepTimer !== undefined && !this.closed;
  }

  read(): Promise<Read> {
    this.#onGone = undefined;
    if (this.#held?.length) return Promise.resolve({ done: false, value: this.#held.shift()! });
    const pending = this.#pendingRead;
    this.#pendingRead = undefined;
    return pending ?? this.#io.read();
  }

  pause(): void {
    if (!this.#pendingRead) this.#io.pause?.();
  }

  unread(bytes: Uint8Array): void {
    if (bytes.length > 0) (this.#held ??= []).unshift(bytes);
  }

  /** Reads one message and leaves what follows it. Gives `undefined` if the peer's FIN comes first. */
  async parse<T>(parser: Parser<T>): Promise<T | undefined> {
    let parsed = this.parseUnread(parser);
    while (!parsed) {
      let read: Read;
      try {
        read = await this.read();
      } catch (error) {
        throw error instanceof ProxyError ? error : connectionLost(error);
      }
      if (read.done) return undefined;
      parsed = this.#feed(parser, read.value);
    }
    return parsed.value;
  }

  /** Like `parse`, as far as it gets without waiting. */
  parseUnread<T>(parser: Parser<T>): Parsed<T> | undefined {
    this.#onGone = undefined;
    let parsed: Parsed<T> | undefined;
    while (!parsed && this.hasUnread) parsed = this.#feed(parser, this.#held!.shift()!);
    return parsed;
  }

  #feed<T>(parser: Parser<T>, chunk: Uint8Array): Parsed<T> | undefined {
    const parsed = parser(chunk);
    if (parsed) this.unread(parsed.rest);
    return parsed;
  }

  /** The next chunk, which stays to be read. Unlike `parse`, it takes nothing if it is given up. */
  async firstBytes(): Promise<Uint8Array | undefined> {
    return this.#held?.[0] ?? (await (this.#pendingRead ??= this.#io.read())).value;
  }

  /** Until the next `read`, reports the peer's FIN or reset. Some runtimes see neither unless a read is pending. */
  watch(onGone: (reset: boolean, cause?: unknown) => void): void {
    this.#onGone = onGone;
    this.#readAhead(this.#held?.reduce((sum, chunk) => sum + chunk.length, 0) ?? 0);
  }

  #readAhead(heldBytes: number): void {
    if (!this.#onGone || heldBytes >= READ_AHEAD.bytes || (this.#held?.length ?? 0) >= READ_AHEAD.chunks) return;
    const pending = this.#pendingRead ??= this.#io.read();
    pending.then((read) => {
      if (this.#pendingRead !== pending) return;
      if (read.done) return this.#onGone?.(false);
      this.#pendingRead = undefined;
      (this.#held ??= []).push(read.value);
      this.#readAhead(heldBytes + read.value.length);
    }, (cause) => this.#onGone?.(true, cause));
  }

  /** Reads and drops until the peer's FIN. Rejects on a reset. */
  async discard(): Promise<void> {
    while (!(await this.read()).done);
  }

  /** Writes go out in the order of their calls, whether or not the caller waits for each. */
  write(bytes: Uint8Array): Promise<void> {
    return this.#ended ? Promise.reject(connectionLost()) : this.#send(bytes);
  }

  /** Sends FIN after what was written. */
  end(): Promise<void> {
    return this.#ended ??= this.#send(undefined);
  }

  #send(bytes: Uint8Array | undefined): Promise<void> {
    let work: Promise<void> | void;
    try {
      work = this.#writing ? this.#writing.then(() => this.#start(bytes)) : this.#start(bytes);
    } catch (error) {
      work = Promise.reject(error);
    }
    if (!work) return DONE;
    // A failure stays, so that nothing is written behind a gap.
    work.then(() => this.#writing === work && (this.#writing = undefined), ignore);
    return this.#writing = work;
  }

  #start(bytes: Uint8Array | undefined): Promise<void> | void {
    return bytes ? this.#io.write(bytes) : this.#io.end();
  }

  /** A pause in reading that leaves no timer behind: if the channel closes meanwhile, it never ends. */
  sleep(ms: number): Promise<void> {
    return new Promise<void>((resolve) => {
      if (!this.closed) this.#sleepTimer = setTimeout(resolve, ms);
    }).then(() => this.#sleepTimer = undefined);
  }

  keepAlive(): void {
    if (!this.closed) this.socket.keepAlive?.();
  }

  ends(): Ends | undefined {
    return this.closed ? undefined : this.socket.ends?.();
  }

  close(reset = false): void {
    if (this.closed) return;
    this.closed = true;
    this.#onGone = undefined;
    if (this.#sleepTimer !== undefined) clearTimeout(this.#sleepTimer);
    this.socket.destroy!(reset);
  }

  /** Hands the connection on as a socket again, unread bytes first. It closes by itself when both directions have finished. */
  detach(): Socket {
    const open = new Set(["read", "write"]);
    const finish = (direction: string): void => {
      if (open.delete(direction) && open.size === 0) this.close();
    };
    const direct: Direct = {
      read: () =>
        this.read().then((read) => (read.done && finish("read"), read), (error) => {
          this.close();
          throw error;
        }),
      write: (chunk) =>
        this.write(chunk).catch((error) => {
          finish("write");
          throw error;
        }),
      end: () => this.end().finally(() => finish("write")),
    };
    const destroy = (reset: boolean): void => this.close(reset);
    const ends = (): Ends | undefined => this.ends();
    return { ...streamsOver(direct, destroy), direct, destroy, keepAlive: () => this.keepAlive(), ends };
  }
}
