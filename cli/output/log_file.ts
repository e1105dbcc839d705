import { close, closeSync, openSync } from "node:fs";
import { fileError } from "../../adapters/files.ts";
import { ignore } from "../../core/errors.ts";
import { writeToDescriptor } from "./streams.ts";

/** A file that is appended to, and can be opened anew after it was rotated. */
export class LogFile {
  #descriptor: number | undefined;
  #writing: Promise<void> = Promise.resolve();

  /** If this throws, the file that was open stays so. */
  open(path: string): void {
    const previous = this.#descriptor;
    this.#descriptor = openToAppend(path);
    if (previous !== undefined) this.#writing.catch(ignore).then(() => close(previous, ignore));
  }

  /** One call at a time. */
  append(bytes: Uint8Array): Promise<void> {
    return this.#writing = writeToDescriptor(this.#descriptor!, bytes);
  }
}

export function checkWritable(path: string): void {
  closeSync(openToAppend(path));
}

function openToAppend(path: string): number {
  try {
    return openSync(path, "a", 0o640);
  } catch (cause) {
    throw fileError("write", path, cause);
  }
}
