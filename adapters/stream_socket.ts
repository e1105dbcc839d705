import { connectionLost } from "../core/errors.ts";
import type { Socket } from "../core/network.ts";

const ONLY_ON_DEMAND = { highWaterMark: 0 };

/**
 * The web streams over a native socket. The runtimes' own wrappers all lose half-close, so none is used.
 * The object is itself the source and the sink of its streams, which spares each connection a dozen closures.
 */
export abstract class StreamSocket implements Socket {
  readonly readable: ReadableStream<Uint8Array> = new ReadableStream<Uint8Array>(this, ONLY_ON_DEMAND);
  readonly writable: WritableStream<Uint8Array> = new WritableStream<Uint8Array>(this);
  /** A stream that errors drops its own queue, so chunks wait here: what came before a reset must still be read. */
  #queue: Uint8Array[] | undefined;
  #reader: ReadableStreamDefaultController<Uint8Array> | undefined;
  #ending: "fin" | Error | undefined;

  /** Asks the native socket for more. Every chunk given out so far has been read. */
  protected abstract demand(): void;
  /** Returns nothing if the chunk was taken at once. */
  abstract write(chunk: Uint8Array): Promise<void> | void;
  /** Sends FIN. */
  abstract close(): Promise<void> | void;
  abstract destroy(reset: boolean): void;

  pull(controller: ReadableStreamDefaultController<Uint8Array>): void {
    if (this.#reader) return;
    if (this.#queue?.length) controller.enqueue(this.#queue.shift()!);
    else if (this.#ending === "fin") controller.close();
    else if (this.#ending) controller.error(this.#ending);
    else {
      this.#reader = controller;
      this.demand();
    }
  }

  cancel(): void {
    this.#reader = undefined;
    this.destroy(false);
  }

  abort(): void {
    this.destroy(true);
  }

  /** Gives false if nobody was waiting for the chunk: the native socket should then pause until `demand`. */
  protected receive(chunk: Uint8Array): boolean {
    const reader = this.#reader;
    this.#reader = undefined;
    if (reader) reader.enqueue(chunk);
    else (this.#queue ??= []).push(chunk);
    return reader !== undefined;
  }

  protected receiveFin(): void {
    this.#end("fin");
  }

  /** Does nothing after a FIN: all was received, and a write will find out the rest. */
  protected receiveReset(cause?: unknown): void {
    if (!this.#ending) this.#end(connectionLost(cause));
  }

  #end(ending: "fin" | Error): void {
    this.#ending ??= ending;
    const reader = this.#reader;
    this.#reader = undefined;
    if (reader) this.pull(reader);
  }
}
