import { write } from "node:fs";
import process from "node:process";
import { setImmediate } from "node:timers";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";
import { codeOf } from "../../adapters/errors.ts";
import { ignore } from "../../core/errors.ts";
import { printable, utf8 } from "../../core/text.ts";

/** Room for a record of every tunnel at shutdown, with the default limit on connections. */
const MAX_QUEUED_CHARACTERS = 4 * 2 ** 20;
const FLUSH_MS = 5000;
const RETRY_WRITE_MS = 2;

type Stream = "stdout" | "stderr";

/** Writes without blocking the event loop on a full pipe, which Deno's `process.stdout` would. */
export async function writeTo(stream: Stream, bytes: Uint8Array): Promise<void> {
  if ("Deno" in globalThis) {
    for (let written = 0; written < bytes.length;) written += await Deno[stream].write(bytes.subarray(written));
    return;
  }
  // Bun's own streams make the pipe non-blocking, also for a command that shares it, whose writes then fail.
  if ("Bun" in globalThis) return writeToDescriptor(stream === "stdout" ? 1 : 2, bytes);
  if (!process[stream].listeners("error").includes(ignore)) process[stream].on("error", ignore);
  await new Promise<void>((resolve, reject) =>
    process[stream].write(bytes, (error) => error ? reject(error) : resolve())
  );
}

export async function writeToDescriptor(
  descriptor: number,
  bytes: Uint8Array,
): Promise<void> {
  for (let offset = 0; offset < bytes.length;) {
    try {
      offset += (await promisify(write)(descriptor, bytes, offset)).bytesWritten;
    } catch (error) {
      if (codeOf(error) !== "EAGAIN") throw error;
      await sleep(RETRY_WRITE_MS);
    }
  }
}

/** Lines for a reader that may be slow or gone. What does not fit is dropped, never waited for. */
export class Output {
  readonly #write: (bytes: Uint8Array) => Promise<void>;
  readonly #dropped = Promise.reject(new Error("the reader is too slow"));
  #batch: { lines: string[]; written: Promise<void> } | undefined;
  #last: Promise<void> = Promise.resolve();
  #queued = 0;
  /** Lines not yet written, and lines that never will be. */
  unwritten = 0;

  constructor(write: (bytes: Uint8Array) => Promise<void>) {
    this.#write = write;
    this.#dropped.catch(ignore);
  }

  /** Rejects if the line was lost. Nobody has to listen. */
  line(text: string): Promise<void> {
    this.unwritten++;
    if (this.#queued + text.length > MAX_QUEUED_CHARACTERS) return this.#dropped;
    this.#queued += text.length + 1;
    if (!this.#batch) {
      this.#batch = { lines: [], written: this.#writeBatch(this.#last) };
      this.#last = this.#batch.written.catch(ignore);
    }
    this.#batch.lines.push(text);
    return this.#batch.written;
  }

  async #writeBatch(previous: Promise<void>): Promise<void> {
    await previous;
    await new Promise(setImmediate);
    const { lines } = this.#batch!;
    const text = `${lines.join("\n")}\n`;
    this.#batch = undefined;
    try {
      await this.#write(utf8(text));
      this.unwritten -= lines.length;
    } finally {
      this.#queued -= text.length;
    }
  }

  async flush(): Promise<void> {
    let timer: ReturnType<typeof setTimeout> | undefined;
    await Promise.race([this.#last, new Promise((resolve) => timer = setTimeout(resolve, FLUSH_MS))]);
    clearTimeout(timer);
  }
}

export const stdout: Output = new Output((bytes) => writeTo("stdout", bytes));
export const stderr: Output = new Output((bytes) => writeTo("stderr", bytes));

/** One line for the operator. */
export function say(message: string): void {
  stderr.line(`underpass: ${printable(message)}`);
}

/** A command's result. Unlike a log, it waits for its reader. */
export function print(text: string): Promise<void> {
  return writeTo("stdout", utf8(`${text}\n`));
}
