import { ignore } from "../errors.ts";
import type { Channel } from "../io/channel.ts";

const QUIET_MS = 1500;

/**
 * Passes a plain HTTP client's FIN on once the origin is quiet. The client may have left, or may only have no more to
 * send. Many origins take a FIN for the first and drop their answer, so one that is answering is not told.
 */
export class DelayedHalfClose {
  readonly #origin: Channel;
  #isDue = false;
  #isWaiting = false;
  #timer: ReturnType<typeof setTimeout> | undefined;
  isSent = false;

  constructor(origin: Channel) {
    this.#origin = origin;
  }

  schedule(): void {
    this.#isDue = true;
    this.#restart();
  }

  cancel(): void {
    this.#isDue = false;
    this.#restart();
  }

  /** Only the time that is spent waiting for the origin counts as its silence. */
  async during<T>(read: Promise<T>): Promise<T> {
    this.#isWaiting = true;
    this.#restart();
    try {
      return await read;
    } finally {
      this.#isWaiting = false;
      this.#restart();
    }
  }

  #restart(): void {
    if (this.#timer !== undefined) clearTimeout(this.#timer);
    this.#timer = this.#isDue && this.#isWaiting ? setTimeout(() => this.#send(), QUIET_MS) : undefined;
  }

  #send(): void {
    this.#isDue = false;
    this.isSent = true;
    this.#origin.end().catch(ignore);
  }
}
