import { setTimeout } from "node:timers";

/**
 * Read sizes are not round, because a read that fills its buffer is taken to mean "more is coming", and the socket
 * then waits with a large buffer. Transfers of round sizes would end that way often.
 */
export const LARGE_BYTES = 2_100_000;
export const MEDIUM_BYTES = 65_000;
/** Large buffers that may be out at once. Other busy sockets make do with medium reads. */
export const MAX_LARGE_BUFFERS = 16;
const SHRINK_AFTER_MS = 2000;

/** Read buffers of one size. Those that go unused for a while are freed. */
export class BufferPool {
  readonly #bytes: number;
  readonly #maxLent: number;
  readonly #free: Uint8Array[] = [];
  #lent = 0;
  /** The fewest that were free since the last shrink: so many were not needed. */
  #unneeded = 0;
  #shrinking = false;

  constructor(bytes: number, maxLent: number) {
    this.#bytes = bytes;
    this.#maxLent = maxLent;
  }

  get counts(): { lent: number; free: number } {
    return { lent: this.#lent, free: this.#free.length };
  }

  /** While it is, a socket gives its buffer back after each use, so that all busy sockets get turns. */
  get isExhausted(): boolean {
    return this.#lent === this.#maxLent;
  }

  take(): Uint8Array | undefined {
    if (this.isExhausted) return undefined;
    this.#lent++;
    const buffer = this.#free.pop() ?? new Uint8Array(this.#bytes);
    this.#unneeded = Math.min(this.#unneeded, this.#free.length);
    return buffer;
  }

  /** Takes back a buffer that nothing refers to any more. */
  give(buffer: Uint8Array): void {
    this.#lent--;
    this.#free.push(buffer);
    if (!this.#shrinking) this.#shrink();
  }

  /** Writes off a buffer that a sink or the kernel may still be using. It is never lent again. */
  forfeit(): void {
    this.#lent--;
  }

  #shrink(): void {
    this.#free.splice(0, this.#unneeded);
    this.#unneeded = this.#free.length;
    this.#shrinking = this.#free.length > 0;
    if (this.#shrinking) setTimeout(() => this.#shrink(), SHRINK_AFTER_MS).unref();
  }
}

export const pool: BufferPool = new BufferPool(LARGE_BYTES, MAX_LARGE_BUFFERS);
/** One for each busy socket at most. */
export const mediumPool: BufferPool = new BufferPool(MEDIUM_BYTES, Infinity);
