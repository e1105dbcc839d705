import { makeRoom } from "../../core/bounded.ts";
import { CODES, type FrameWatcher } from "./resets.ts";
import type { Http2Socket } from "./stream.ts";

/** Resets of ours that have yet to be written. */
const MAX_DUE = 2048;

/** The open streams of one session, and what becomes of the resets that go in and out. */
export class Streams {
  readonly #open = new Map<number, Http2Socket>();
  /** The code that each is to have, or nothing for one that is not to be sent. */
  readonly #due = new Map<number, number | undefined>();
  #lastId = 0;

  /**
   * A browser ends every tunnel with a reset, and node:http2 takes a thousand of those for an attack. Only some versions
   * can be told otherwise, so where no data is still on its way through, the stream is reset here in its place.
   */
  readonly incoming: FrameWatcher = {
    onData: (id, length) => this.#open.get(id)?.expectData(length),
    onReset: (id, code) => {
      const stream = this.#open.get(id);
      if (!stream) return id % 2 === 1 && id <= this.#lastId ? undefined : code;
      stream.expectReset({ isCancel: code === CODES.cancel });
      if (!stream.hasAllData) return code;
      this.#replaceNextReset(id, undefined);
      stream.abort();
    },
  };

  readonly outgoing: FrameWatcher = {
    onReset: (id, code) => {
      const due = this.#due.has(id) ? this.#due.get(id) : code;
      this.#due.delete(id);
      return due;
    },
  };

  add(id: number, stream: Http2Socket): void {
    this.#open.set(this.#lastId = id, stream);
  }

  remove(id: number): void {
    this.#open.delete(id);
  }

  /** A tunnel that breaks is reset with CONNECT_ERROR (RFC 9113 §8.5). */
  noteBrokenTunnel(id: number): void {
    if (!this.#due.has(id)) this.#replaceNextReset(id, CODES.connectError);
  }

  salvage(): void {
    for (const stream of this.#open.values()) stream.salvage();
  }

  #replaceNextReset(id: number, code: number | undefined): void {
    makeRoom(this.#due, MAX_DUE);
    this.#due.set(id, code);
  }
}
