// Out of descriptors, Node accepts a connection and closes it cleanly, which a client takes for an empty answer. So the
// proxy turns connections away, with a reset and a record, while it still has a few.

import { readdirSync, readFileSync } from "node:fs";
import { ProxyError } from "../../../core/errors.ts";
import type { Sandbox } from "../../../core/pipeline/supervision.ts";

/** For lookups, the log, and the connections that are being turned away. */
const SPARE_DESCRIPTORS = 24;

export function measureRoom(): Sandbox["lackOfRoom"] {
  const limit = Number(/^Max open files +(\d+)/m.exec(readFileSync("/proc/self/limits", "utf8"))?.[1] ?? Infinity);
  const room = Math.max(1, Math.floor((limit - readdirSync("/proc/self/fd").length - SPARE_DESCRIPTORS) / 2));
  return (connections) =>
    connections < room ? undefined : new ProxyError("connection_limit_reached", "out of file descriptors", {
      detail: `to allow more than ${room} connections at once, raise ulimit -n`,
    });
}
