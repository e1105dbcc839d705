import { setTimeout as sleep } from "node:timers/promises";
import { say } from "./streams.ts";

/** Connections that are merely open are waited for this long. */
const OPEN_MS = 2500;
export const MAX_FLUSH_MS = 60_000;
const POLL_MS = 10;
/** Of a longer round, the rest is time in which this process did not run, and so could deliver nothing. */
const MAX_ROUND_MS = 100;

export interface Flushing {
  isOver(): boolean;
  /** Whether some of what the command sent is still on its way. */
  isHeldUp(): boolean;
  isImpatient(): boolean;
}

/** Waits for the command's connections to end. */
export async function flush({ isOver, isHeldUp, isImpatient }: Flushing): Promise<void> {
  for (let waited = 0, busyAt = 0; !isOver() && waited - busyAt < OPEN_MS;) {
    const before = performance.now();
    await sleep(POLL_MS);
    waited += Math.min(MAX_ROUND_MS, performance.now() - before);
    if (isHeldUp()) busyAt = waited;
    if (busyAt > (isImpatient() ? OPEN_MS : MAX_FLUSH_MS)) {
      return say("warning: a slow peer had not taken all that the command sent");
    }
  }
}
