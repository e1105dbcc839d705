import { close, closeSync, constants, fstatSync, openSync } from "node:fs";
import { codeOf } from "../../adapters/errors.ts";
import { fileError } from "../../adapters/files.ts";
import { ignore, messageOf } from "../../core/errors.ts";
import { concat, utf8 } from "../../core/text.ts";
import { say, writeToDescriptor } from "./streams.ts";

const { O_WRONLY, O_APPEND, O_CREAT, O_NONBLOCK = 0 } = constants;

/** A file that is appended to, and can be opened anew after it was rotated. */
export class LogFile {
  #path: string | undefined;
  #descriptor: number | undefined;
  #writing: Promise<void> = Promise.resolve();
  #isFailing = false;
  /** A write has stopped within a line. */
  #isTorn = false;

  /** If this throws, the file that was open stays so. */
  open(path: string, { isStarting = false } = {}): void {
    const previous = this.#descriptor;
    // Before anything is served, there is time to wait for a FIFO's reader.
    const awaited = isStarting ? openToAppend(path, 0) : undefined;
    const opened = openAtOnce(path);
    if (opened === undefined && awaited === undefined && path !== this.#path) {
      throw fileError("write", path, "nothing reads from it");
    }
    if (opened !== undefined && awaited !== undefined) closeSync(awaited);
    // The old descriptor of a FIFO works again when a reader comes back.
    [this.#path, this.#descriptor] = [path, opened ?? awaited ?? previous];
    if (previous !== undefined && opened !== undefined) this.#writing.catch(ignore).then(() => close(previous, ignore));
  }

  /** One call at a time. */
  append(lines: Uint8Array): Promise<void> {
    const bytes = this.#isTorn ? concat([utf8("\n"), lines]) : lines;
    const descriptor = this.#descriptor!;
    const sizeBefore = fstatSync(descriptor).size;
    return this.#writing = writeToDescriptor(descriptor, bytes).then(() => {
      this.#isTorn = false;
      if (this.#isFailing) say("the log file takes records again");
      this.#isFailing = false;
    }, (error) => {
      // Deno does not say how much a failed write has written.
      const written = fstatSync(descriptor).size - sizeBefore;
      if (written > 0) this.#isTorn = bytes[written - 1] !== 0x0a;
      if (!this.#isFailing) say(`records are being lost: ${messageOf(fileError("write", this.#path!, error))}`);
      this.#isFailing = true;
      throw error;
    });
  }
}

export function checkWritable(path: string): void {
  const descriptor = openAtOnce(path);
  if (descriptor !== undefined) closeSync(descriptor);
}

/** Gives nothing for a FIFO that has no reader, where an ordinary open would stop the whole process until it has. */
function openAtOnce(path: string): number | undefined {
  try {
    return openToAppend(path, O_NONBLOCK);
  } catch (error) {
    if (codeOf(Object(error).cause) !== "ENXIO") throw error;
  }
}

function openToAppend(path: string, flags: number): number {
  try {
    return openSync(path, O_WRONLY | O_APPEND | O_CREAT | flags, 0o640);
  } catch (cause) {
    throw fileError("write", path, cause);
  }
}
