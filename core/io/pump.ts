import type { Read } from "../network.ts";
import { DONE } from "./channel.ts";

export interface Source {
  read(): Promise<Read>;
  pause?(): void;
}

export interface Sink {
  write(chunk: Uint8Array): Promise<void>;
}

export const NOWHERE: Sink = { write: () => Promise.resolve() };

/**
 * The one pump. It asks for a chunk only when the last is written: that is both the backpressure and what lets a
 * source reuse its buffer. Gives true at the source's end and false if the sink failed; rejects if the source failed.
 */
export async function pump(source: Source, sink: Sink, onMoved: (bytes: number) => void): Promise<boolean> {
  while (true) {
    let read: Read | undefined = await source.read();
    if (read.done) return true;
    try {
      const written = sink.write(read.value);
      if (written !== DONE) {
        source.pause?.();
        await written;
      }
    } catch {
      return false;
    }
    onMoved(read.value.length);
    // A suspended function keeps its variables alive, and an idle tunnel must not keep its last chunk.
    read = undefined;
  }
}
