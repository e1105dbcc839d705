// Temporary files for uploads. Each loses its name at once, so nothing is left of it however the process ends.

import { open, unlink } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { ignore } from "../core/errors.ts";
import type { Spool } from "../core/network.ts";
import { isPermitted } from "./permissions.ts";

/** For all spools together. */
const MAX_BYTES = 2 * 2 ** 30;

let bytesInAll = 0;

export async function openSpool(): Promise<Spool> {
  const path = join(temporaryDirectory(), `underpass-${crypto.randomUUID()}`);
  const file = await open(path, "wx+", 0o600);
  await unlink(path).catch((error) => file.close().then(() => Promise.reject(error)));
  let [size, isClosed] = [0, false];
  let last: Promise<unknown> = Promise.resolve();

  /** A call that outlasted the descriptor could reach a socket that has its number by then. */
  function inTurn<T>(call: () => Promise<T>): Promise<T> {
    const result = isClosed ? Promise.reject(new Error("the temporary file is closed")) : last.then(call);
    last = result.catch(ignore);
    return result;
  }

  return {
    append: (chunk) =>
      inTurn(async () => {
        if (bytesInAll + chunk.length > MAX_BYTES) throw new Error("the temporary files of uploads have reached 2 GiB");
        const position = size;
        size += chunk.length;
        bytesInAll += chunk.length;
        for (let done = 0; done < chunk.length;) {
          done += (await file.write(chunk, done, chunk.length - done, position + done)).bytesWritten;
        }
      }),
    read: (position, length) =>
      inTurn(async () => {
        const bytes = new Uint8Array(length);
        for (let done = 0; done < length;) {
          const { bytesRead } = await file.read(bytes, done, length - done, position + done);
          if (bytesRead === 0) throw new Error("the temporary file of an upload was cut short");
          done += bytesRead;
        }
        return bytes;
      }),
    close() {
      inTurn(() => (bytesInAll -= size, file.close())).catch(ignore);
      isClosed = true;
    },
  };
}

function temporaryDirectory(): string {
  const path = isPermitted({ name: "env" }) && tmpdir();
  if (path && isPermitted({ name: "read", path }) && isPermitted({ name: "write", path })) return path;
  throw new Error("Deno needs --allow-env, --allow-read and --allow-write for a temporary file");
}
