import { setTimeout as sleep } from "node:timers/promises";
import { say } from "./streams.ts";

/** Connections of anything that the command left running are waited for this long. */
const QUIET_MS = 2500;
export const MAX_FLUSH_MS = 60_000;
const POLL_MS = 50;

/** Waits for `ended`, but only while the command's last bytes have lately been held up on their way out. */
export async function flush(ended: Promise<unknown>, isHeldUp: () => boolean): Promise<void> {
  const startedAt = performance.now();
  const hasEnded = ended.then(() => true);
  for (let busyAt = startedAt; performance.now() - busyAt < QUIET_MS;) {
    if (await Promise.race([hasEnded, sleep(POLL_MS, false)])) return;
    if (isHeldUp()) busyAt = performance.now();
    if (busyAt - startedAt > MAX_FLUSH_MS) return say("warning: a slow peer had not taken all that the command sent");
  }
}
