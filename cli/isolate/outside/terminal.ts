// An interactive shell takes the terminal, and at its end gives it back to the process group that had it. From inside
// a process namespace it cannot see that group, so a script that went on to read would be stopped.

import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import process from "node:process";

/** JavaScript has no `tcsetpgrp`. One of these is on nearly every system. */
const TAKERS = [
  ["perl", "-MPOSIX", "-e", '$SIG{TTOU} = "IGNORE"; open T, "/dev/tty"; exit !tcsetpgrp(fileno T, getpgrp)'],
  [
    "python3",
    "-Ic",
    'import os, signal as s; s.signal(s.SIGTTOU, s.SIG_IGN); os.tcsetpgrp(os.open("/dev/tty", 0), os.getpgrp())',
  ],
];

/** Takes the terminal back from a process group that has ended. */
export function reclaimTerminal(): void {
  const [, , group, , , foreground] = readFileSync("/proc/self/stat", "utf8").split(") ").at(-1)!.split(" ").map(
    Number,
  );
  if (foreground <= 0 || foreground === group || exists(foreground)) return;
  // Not the user's PATH, where the command may have put a program of its own.
  // With a `timeout`, Deno would start it in another process group.
  TAKERS.some(([program, ...args]) =>
    spawnSync(`/usr/bin/${program}`, args, { stdio: "ignore", env: {} }).status === 0
  );
}

function exists(group: number): boolean {
  try {
    return process.kill(-group, 0);
  } catch (error) {
    return (error as { code?: string }).code !== "ESRCH";
  }
}
