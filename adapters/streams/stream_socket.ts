import { setImmediate } from "node:timers";
import { connectionLost } from "../../core/errors.ts";
import { streamsOver } from "../../core/io/streams.ts";
import type { Direct, Duplex, Read, Socket } from "../../core/network.ts";
import { pool } from "./buffers.ts";

/** The silence after which a socket with keep-alive is probed. NATs forget a connection after four minutes or more. */
export const KEEP_ALIVE_IDLE_MS = 60_000;
const SMALL_CHUNK_BYTES = 1000;
/**
 * A socket is fast once it has read this much without a longer gap. Only then may it hold a large buffer: a slow reader
 * would keep one from the others, and take so long over one write that its tunnel would look idle.
 */
const FAST = { bytes: 1_000_000, gapMs: 250 };
const END: Read = { done: true };

/**
 * A native socket as the core takes it. Its web streams are made only if they are asked for, and by hand: the
 * runtimes' own wrappers all lose half-close.
 */
export abstract class StreamSocket implements Socket, Direct {
  /**
   * Sockets with a small chunk for their reader. They are served together once this turn's reads are in, which carries
   * about a tenth more small messages. A large chunk goes on at once, while it is still in the processor's cache.
   */
  static #ready: StreamSocket[] = [];

  #streams: Duplex | undefined;
  /** Chunks wait here until they are read, also those that came before a reset. */
  #first: Uint8Array | undefined;
  #later: Uint8Array[] | undefined;
  #pendingRead: Promise<Read> | undefined;
  #reader: ((read: Read | Promise<Read>) => void) | undefined;
  #ending: "fin" | { cause: unknown } | undefined;
  #fastBytes = 0;
  #fastUntil = 0;
  /** Whether the reader has promised to be done with each chunk before it reads the next. */
  protected reusing = false;
  /** So many more small chunks go on at once. The first are those of a handshake, with few others to wait for. */
  #promptChunks = 4;
  /** The pool's buffer that this socket holds while it is busy. */
  protected large: Uint8Array | undefined;

  /** Asks the native socket for more. Every chunk given out so far has been read. */
  protected abstract demand(): void;
  /** Returns nothing if the chunk was taken at once. */
  abstract write(chunk: Uint8Array): Promise<void> | void;
  protected abstract sendFin(): Promise<void> | void;
  abstract destroy(reset: boolean): void;
  abstract keepAlive(): void;

  /** Where reads are made only on demand, there is nothing to pause. */
  pause(): void {}

  reuseChunks(): void {
    this.reusing = true;
  }

  get direct(): Direct {
    return this;
  }

  get readable(): ReadableStream<Uint8Array> {
    return this.#duplex().readable;
  }

  get writable(): WritableStream<Uint8Array> {
    return this.#duplex().writable;
  }

  #duplex(): Duplex {
    return this.#streams ??= streamsOver(this, (reset) => this.destroy(reset));
  }

  read(): Promise<Read> {
    if (this.#pendingRead) return this.#pendingRead;
    if (this.#first || this.#ending) return Promise.resolve(this.#take());
    const read = this.#pendingRead = new Promise<Read>((resolve) => this.#reader = resolve);
    this.demand();
    return read;
  }

  #take(): Read | Promise<Read> {
    const value = this.#first;
    this.#first = this.#later?.shift();
    if (value) return { done: false, value };
    if (this.#ending !== "fin") return Promise.reject(connectionLost(this.#ending?.cause));
    this.returnLarge();
    return END;
  }

  /** After the peer's FIN, closing sends ours too, and saves a system call. */
  end(): Promise<void> | void {
    return this.#ending === "fin" ? this.destroy(false) : this.sendFin();
  }

  /** Gives false if nobody was waiting for the chunk: the native socket should then pause until `demand`. */
  protected receive(chunk: Uint8Array): boolean {
    if (this.#first) {
      (this.#later ??= []).push(chunk);
      return false;
    }
    this.#first = chunk;
    if (!this.#reader) return false;
    if (chunk.length >= SMALL_CHUNK_BYTES || this.#promptChunks-- > 0) this.#serve();
    else if (StreamSocket.#ready.push(this) === 1) setImmediate(StreamSocket.#serveReady);
    return true;
  }

  protected receiveFin(): void {
    this.#ending ??= "fin";
    this.#serve();
  }

  /** Does nothing after a FIN: all was received, and a write will find out the rest. */
  protected receiveReset(cause?: unknown): void {
    this.#ending ??= { cause };
    this.#serve();
  }

  /** Counts a read that filled its buffer, and says whether the socket has earned a large one. */
  protected isFastAfter(length: number): boolean {
    const now = performance.now();
    this.#fastBytes = now < this.#fastUntil ? Math.min(FAST.bytes, this.#fastBytes + length) : 0;
    this.#fastUntil = now + FAST.gapMs;
    return this.#fastBytes === FAST.bytes;
  }

  /** Only while the reader is asking for more, which shows that it is done with what lay in the buffer. */
  protected returnLarge(): void {
    if (this.large) pool.give(this.large);
    this.large = undefined;
  }

  /** At close, when a sink or the kernel may still be using the buffer. */
  protected forfeitLarge(): void {
    if (this.large) pool.forfeit();
    this.large = undefined;
    this.reusing = false;
  }

  #serve(): void {
    const reader = this.#reader;
    if (!reader || !this.#first && !this.#ending) return;
    this.#reader = this.#pendingRead = undefined;
    reader(this.#take());
  }

  static #serveReady(): void {
    const sockets = StreamSocket.#ready;
    StreamSocket.#ready = [];
    for (const socket of sockets) socket.#serve();
  }
}
