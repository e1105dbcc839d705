// Password hashes are slow by design, so they run on a thread of their own, where no tunnel waits for them.
// This file is both ends: in the one-file build, the thread runs the same bundle as the CLI.

import { fileURLToPath, URL } from "node:url";
import { isMainThread, parentPort, Worker, workerData } from "node:worker_threads";
import { compareSync } from "bcryptjs";
import { isPermitted } from "../../adapters/permissions.ts";
import { badOption } from "../../core/errors.ts";
import { isSameSecret } from "../../core/http/basic.ts";
import { apr1 } from "./apr1.ts";

const ROLE = "underpass password hashes";

export const isHashThread: boolean = !isMainThread && workerData === ROLE;

if (isHashThread) {
  parentPort!.on("message", ([password, hash]: [string, string]) => {
    const matches = hash.startsWith("$apr1$")
      ? isSameSecret(apr1(password, hash.split("$")[2]), hash)
      : compareSync(password, hash);
    parentPort!.postMessage(matches);
  });
}

let worker: Worker | undefined;

export function checkThreadCanStart(): void {
  const script = new URL(import.meta.url);
  if (script.protocol === "file:" && !isPermitted({ name: "read", path: fileURLToPath(script) })) {
    throw badOption("htpasswd", "hashing starts a thread, for which Deno needs --allow-read for this script too");
  }
}

/** A thread starts from a file or a data: URL, and from JSR this module is neither. */
function threadScript(): URL {
  const own = import.meta.url;
  return new URL(
    own.startsWith("file:") ? own : `data:text/javascript,${encodeURIComponent(`import ${JSON.stringify(own)};`)}`,
  );
}

/** One call at a time. */
export function matchesHash(password: string, hash: string): Promise<boolean> {
  const thread = worker ??= new Worker(threadScript(), { workerData: ROLE });
  return new Promise((resolve, reject) => {
    thread.removeAllListeners("error").once("message", resolve).on("error", (error) => {
      worker = undefined;
      reject(error);
    }).postMessage([password, hash]);
  });
}
