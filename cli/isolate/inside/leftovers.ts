// What the command leaves running. The helper's /proc shows only the sandbox.

import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { processIds } from "../../system/socket_owners.ts";

const POLL_MS = 5;
/** A server gets time to remove its socket and lock files. One that waits for a disk outlasts even SIGKILL. */
const WAIT_MS = { SIGTERM: 2500, SIGKILL: 5000 };

export function hasLeftovers(): boolean {
  return processIds().some((pid) => pid !== 1 && pid !== process.pid);
}

export async function endLeftovers(): Promise<void> {
  for (const [signal, ms] of Object.entries(WAIT_MS)) {
    if (hasLeftovers()) signalAll(signal);
    for (let waited = 0; waited < ms && hasLeftovers(); waited += POLL_MS) await sleep(POLL_MS);
  }
}

function signalAll(signal: string): void {
  try {
    // This means every process of the sandbox but its first and this one.
    process.kill(-1, signal);
  } catch {
    // The last one has just ended by itself.
  }
}
