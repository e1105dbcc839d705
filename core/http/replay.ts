// Holds a request's content while it is sent, so that it can be sent again after a challenge.

import { connectionLost } from "../errors.ts";
import type { Network, Read } from "../network.ts";
import type { Content } from "./body.ts";
import { HeldContent } from "./held_content.ts";

/**
 * A proxy that passes a request on says nothing, so the wait for a challenge needs an end. This is as long as curl
 * waits for "100 Continue" (RFC 9110 §10.1.1).
 */
export const CHALLENGE_WAIT_MS = 1000;

export class Replay {
  readonly #content: Content;
  readonly #held: HeldContent;
  #holdsAll = true;
  #pending: Promise<Read> | undefined;
  #rounds = 0;
  /** The last round that has had all of the content. */
  #wholeRound = 0;
  #isReleased = false;
  #waitEnds = 0;
  #endWait: (() => void) | undefined;

  constructor(content: Content, network: Network) {
    this.#content = content;
    this.#held = new HeldContent(network);
  }

  get isPossible(): boolean {
    return this.#holdsAll;
  }

  get whyFull(): string | undefined {
    return this.#held.whyFull;
  }

  /**
   * The content from its start. Unless this is the last round, it waits for a challenge before it goes beyond what can
   * be held.
   */
  fromStart({ isLast }: { isLast: boolean }): Content {
    const [round, nextHeld] = [++this.#rounds, this.#held.reader()];
    this.#waitEnds = isLast ? 0 : performance.now() + CHALLENGE_WAIT_MS;
    const read = async (): Promise<Read> => {
      while (round === this.#rounds) {
        if (!this.#holdsAll) return this.#content.read();
        const part = nextHeld();
        if (part) return { done: false, value: await part };
        const holdsMore = !isLast && !this.#isReleased && this.whyFull === undefined;
        if (this.#pending || holdsMore) {
          const read = await (this.#pending ??= this.#hold());
          if (!read.done) continue;
          this.#wholeRound = Math.max(this.#wholeRound, round);
          if (this.#isReleased) this.release();
          return read;
        } else if (performance.now() < this.#waitEnds) await this.#wait();
        else this.#stopHolding();
      }
      throw connectionLost();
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

  /** Called when the response has begun, which may take long. Only what its round has yet to send is still needed. */
  release(): void {
    this.#isReleased = true;
    this.stopWaiting();
    if (this.#wholeRound === this.#rounds) this.#stopHolding();
  }

  /** Called when the request is over. */
  close(): void {
    this.rewind();
    this.#stopHolding();
  }

  async #hold(): Promise<Read> {
    const read = await this.#content.read();
    if (read.done) return read;
    if (this.#holdsAll) await this.#held.add(read.value);
    this.#pending = undefined;
    return read;
  }

  #stopHolding(): void {
    if (this.#holdsAll) this.#held.close();
    this.#holdsAll = false;
  }

  #wait(): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(() => this.stopWaiting(), this.#waitEnds - performance.now());
      this.#endWait = () => (clearTimeout(timer), resolve());
    });
  }
}
