import { closeSync } from "node:fs";
import process from "node:process";
import { isatty } from "node:tty";
import { Channel } from "../../core/io/channel.ts";
import { parseOptions } from "../../core/options/table.ts";
import type { Duplex } from "../../mod.ts";
import type { Args } from "../args.ts";
import { carrier } from "../carry.ts";
import { CONNECT_FLAGS } from "../flags.ts";
import { writeTo } from "../output.ts";
import { targetOf } from "../target.ts";

export async function connectCommand({ flags, words, afterDashes }: Args): Promise<number> {
  const target = targetOf([...words, ...afterDashes], "underpass connect [--proxy URL] HOST:PORT");
  await carrier(target, parseOptions(CONNECT_FLAGS, flags))(new Channel(standardStreams()));
  return 0;
}

function standardStreams(): Duplex {
  const input = process.stdin[Symbol.asyncIterator]();
  let endInput: () => void;
  return {
    readable: new ReadableStream({
      start(controller) {
        endInput = () => controller.close();
      },
      async pull(controller) {
        const { done, value } = await input.next();
        if (done) controller.close();
        else controller.enqueue(value);
      },
    }, { highWaterMark: 0 }),
    writable: new WritableStream({
      write: (chunk) => writeTo("stdout", chunk),
      async close() {
        await closeStdout();
        // A program closes its end when it sees ours close. A person should not have to.
        if (isatty(0)) Promise.resolve().then(endInput).catch(() => {});
      },
    }),
  };
}

/** The reader must see the end while this process still carries the other direction. */
async function closeStdout(): Promise<void> {
  if (isatty(1)) return;
  if ("Deno" in globalThis) return Deno.stdout.close();
  await new Promise<void>((resolve) => process.stdout.end(resolve));
  closeSync(1);
}
