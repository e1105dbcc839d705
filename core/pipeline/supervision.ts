// What `run` adds to a proxy that serves one command.

import type { ProxyError } from "../errors.ts";
import type { LinkedSet } from "../linked_set.ts";
import type { Socket } from "../network.ts";
import type { Target } from "../policy/target.ts";
import type { LogEntry } from "./log_entry.ts";

/** Follows every request. Its proxy judges even those that it has no room for. */
export interface Supervisor {
  /** Those that have not ended yet. */
  readonly requests: LinkedSet<LogEntry>;
  /** The request waits for this, so that its client is still there to be looked at. It never rejects. */
  onRequest(entry: LogEntry): Promise<void> | undefined;
}

/** The network that an isolated command sees. */
export interface Sandbox {
  /** Some addresses only stand for names. Gives the target that is meant, or throws the refusal. */
  meantTarget(target: Target): Target;
  /** For a target that may be a server of the command's own, gives the function that connects to it. */
  dialerFor(target: Target): (() => Promise<Socket>) | undefined;
  /** Says why there is no room for one more connection, if there is none. */
  lackOfRoom(connections: number): ProxyError | undefined;
}
