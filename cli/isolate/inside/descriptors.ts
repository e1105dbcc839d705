// An open socket, file or folder of the host would lead round the rules and the mounts. A pipe, as of `<(...)`, cannot.

import { closeSync, openSync, readdirSync, readFileSync, readlinkSync, readSync } from "node:fs";
import { codeOf } from "../../../adapters/errors.ts";
import type { StandardInput } from "../helper_protocol.ts";

const O_CLOEXEC = 0o2000000;

/** Leaves a command nothing to inherit but the standard three and its caller's pipes. */
export function withholdDescriptors(): void {
  const withhold = "Deno" in globalThis ? loadCloseOnExec() : closeSync;
  for (const descriptor of readdirSync("/proc/self/fd").map(Number).filter(wouldLeak)) withhold(descriptor);
}

/** The runtimes cannot seek, so it reads up to the position. */
export function openInput({ path, position }: StandardInput): number {
  const [descriptor, buffer] = [openSync(path, "r"), new Uint8Array(2 ** 20)];
  for (let left = position, length = 1; left > 0 && length > 0; left -= length) {
    length = readSync(descriptor, buffer, 0, Math.min(left, buffer.length), null);
  }
  return descriptor;
}

function wouldLeak(descriptor: number): boolean {
  if (descriptor <= 2) return false;
  try {
    const flags = /^flags:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${descriptor}`, "utf8"))![1];
    return !(parseInt(flags, 8) & O_CLOEXEC) && !readlinkSync(`/proc/self/fd/${descriptor}`).startsWith("pipe:");
  } catch (error) {
    // The listing's own descriptor is closed by now.
    if (codeOf(error) === "ENOENT") return false;
    throw error;
  }
}

/** Deno still needs some of these itself, the link to the outside among them. */
function loadCloseOnExec(): (descriptor: number) => void {
  const [F_SETFD, FD_CLOEXEC] = [2, 1];
  const { fcntl } = Deno.dlopen("libc.so.6", { fcntl: { parameters: ["i32", "i32", "i32"], result: "i32" } }).symbols;
  return (descriptor) => void fcntl(descriptor, F_SETFD, FD_CLOEXEC);
}
