// Holds the start of a request's content, so that it can be sent again after a challenge.

import { connectionLost } from "../errors.ts";
import type { Read } from "../network.ts";
import type { Content } from "./body.ts";

const MAX_HELD_BYTES = 4 * 2 ** 20;
/** Each chunk counts as at least this, as it is an object too. */
const MIN_CHUNK_COST = 256;
/**
 * A proxy that passes a request on says nothing, so the wait for a challenge needs an end. This is as long as curl
 * waits for "100 Continue" (RFC 9110 §10.1.1).
 */
export const CHALLENGE_WAIT_MS = 1000;

export class Replay {
  readonly #content: Content;
  /** All that has been read, until that is too much or is no longer wanted. */
  #held: Uint8Array[] | undefined = [];
  #cost = 0;
  #isWanted = true;
  #pending: Promise<Read> | undefined;
  #rounds = 0;
  #waitEnds = 0;
  #endWait: (() => void) | undefined;

  constructor(content: Content) {
    this.#content = content;
  }

  get isPossible(): boolean {
    return this.#held !== undefined;
  }

  /**
   * The content from its start. Unless this is the last round, it waits for a challenge before it goes beyond what is
   * held.
   */
  fromStart({ isLast }: { isLast: boolean }): Content {
    const round = ++this.#rounds;
    let index = 0;
    this.#waitEnds = performance.now() + CHALLENGE_WAIT_MS;
    if (isLast) this.release();
    const read = async (): Promise<Read> => {
      while (true) {
        if (round !== this.#rounds) throw connectionLost();
        if (this.#held && index < this.#held.length) return { done: false, value: this.#held[index++] };
        if (this.#pending || this.#held && this.#isWanted && this.#cost < MAX_HELD_BYTES) {
          const read = await (this.#pending ??= this.#hold());
          if (read.done) return read;
        } else if (this.#held && performance.now() < this.#waitEnds) await this.#wait();
        else {
          this.#held = undefined;
          return this.#content.read();
        }
      }
    };
    return { read, trailer: this.#content.trailer };
  }

  /** Called when a challenge has come. The reader of that round gets no more. */
  rewind(): void {
    this.#rounds++;
    this.stopWaiting();
  }

  stopWaiting(): void {
    this.#waitEnds = 0;
    this.#endWait?.();
  }

  /** Called when no further round will come. */
  release(): void {
    this.#isWanted = false;
    this.stopWaiting();
  }

  async #hold(): Promise<Read> {
    const read = await this.#content.read();
    if (read.done) return read;
    // The source may use its buffer again.
    this.#held!.push(new Uint8Array(read.value));
    this.#cost += Math.max(read.value.length, MIN_CHUNK_COST);
    this.#pending = undefined;
    return read;
  }

  #wait(): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(() => this.stopWaiting(), this.#waitEnds - performance.now());
      this.#endWait = () => (clearTimeout(timer), resolve());
    });
  }
}
