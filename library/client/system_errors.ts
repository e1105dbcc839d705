// An open connection fails as a real one does: libraries choose by these codes whether to try again.

import { constants } from "node:os";

function systemError(syscall: string, code: "ECONNRESET" | "EPIPE"): Error {
  return Object.assign(new Error(`${syscall} ${code}`), { errno: -constants.errno[code], code, syscall });
}

/** A tunnel that its far side broke, and no rule or call of ours. */
export class PeerReset extends Error {
  override readonly cause: Error = systemError("read", "ECONNRESET");
}

export function brokenPipe(): Error {
  return systemError("write", "EPIPE");
}
