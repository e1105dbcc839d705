import { closeSync, fstatSync } from "node:fs";
import process from "node:process";
import { isatty } from "node:tty";
import type { Duplex } from "../../../mod.ts";
import { say, writeTo, writeToDescriptor } from "../../output/streams.ts";

/** Where only the process's exit can close its output, input counts as ended once it has been silent this long. */
const LAST_INPUT_MS = 1000;

/** Standard input and output as a connection: the reader sees the end of the output while input still flows. */
export function standardStreams(onOutputFailed: (error: unknown) => void): Duplex {
  const input = process.stdin[Symbol.asyncIterator]();
  let endInput: (() => void) | undefined;
  let awaitsExit = false;
  let timer: ReturnType<typeof setTimeout> | undefined;

  function nextInput(): Promise<Uint8Array | void> {
    return new Promise((resolve, reject) => {
      endInput = () => {
        if (!isatty(0)) say("the far side has finished and the input is silent, so no more of it is sent");
        resolve();
      };
      if (awaitsExit) timer = setTimeout(endInput, LAST_INPUT_MS);
      input.next().then(({ value }) => resolve(value), reject);
    });
  }

  return {
    readable: new ReadableStream({
      async pull(controller) {
        const chunk = await nextInput();
        clearTimeout(timer);
        if (chunk) controller.enqueue(chunk);
        else controller.close();
      },
    }, { highWaterMark: 0 }),
    writable: new WritableStream({
      write: (chunk) =>
        ("Deno" in globalThis ? writeTo("stdout", chunk) : writeToDescriptor(1, chunk)).catch(onOutputFailed),
      close() {
        if (canCloseOutput()) return closeSync(1);
        awaitsExit = true;
        if (endInput) timer = setTimeout(endInput, LAST_INPUT_MS);
      },
    }),
  };
}

/** Deno always holds a second descriptor, a terminal sees no end, and one socket may be both input and output. */
function canCloseOutput(): boolean {
  if ("Deno" in globalThis || isatty(1)) return false;
  // On Windows neither is a socket, and under Wine asking fails.
  if (process.platform === "win32") return true;
  const [input, output] = [fstatSync(0), fstatSync(1)];
  return !output.isSocket() || input.ino !== output.ino;
}
