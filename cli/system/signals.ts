import { constants } from "node:os";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";

export type Signal = "SIGINT" | "SIGTERM" | "SIGHUP" | "SIGQUIT" | "SIGUSR1" | "SIGUSR2";

/** As a shell reports a process that a signal ended. */
export function exitStatusFor(signal: NodeJS.Signals): number {
  return 128 + constants.signals[signal];
}

export function onSignal(signal: Signal, listener: () => void): void {
  // Windows has no other signal to listen for.
  if (process.platform !== "win32" || signal === "SIGINT") process.on(signal, listener);
}

/** Resolves at the first SIGINT or SIGTERM. A second goes to `onSecond`, and a third ends the process at once. */
export function stopRequested(onSecond?: (signal: Signal) => void): Promise<void> {
  let count = 0;
  return new Promise((resolve) => {
    for (const signal of ["SIGINT", "SIGTERM"] as const) {
      onSignal(signal, () => {
        if (++count === 1) resolve();
        else if (count === 2 && onSecond) onSecond(signal);
        else process.exit(exitStatusFor(signal));
      });
    }
  });
}

/** Ends this process as an unhandled SIGINT does. Only that makes a shell stop the script that it is running. */
export async function dieOfInterrupt(): Promise<void> {
  if (process.platform === "win32") return;
  process.removeAllListeners("SIGINT");
  process.kill(process.pid, "SIGINT");
  await sleep(100);
}
