// What the command leaves running. The helper's /proc shows only the sandbox.

import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { processIds } from "../../system/socket_owners.ts";

/** A process that waits for a disk cannot be killed until that answers. */
const WAIT = { rounds: 1000, ms: 5 };

export function hasLeftovers(): boolean {
  return processIds().some((pid) => pid !== 1 && pid !== process.pid);
}

export async function endLeftovers(): Promise<void> {
  for (let round = 0; round < WAIT.rounds && hasLeftovers(); round++) {
    try {
      // This means every process of the sandbox but its first and this one.
      process.kill(-1, "SIGKILL");
    } catch {
      // The last one has just ended by itself.
    }
    await sleep(WAIT.ms);
  }
}
