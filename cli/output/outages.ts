import { fullReason, type ProxyError } from "../../core/errors.ts";
import { say } from "./streams.ts";

/** A misspelt upstream would otherwise show only as traffic that takes the next way. */
export function sayOutage(upstream: string, error?: ProxyError): void {
  say(error ? `the upstream ${upstream} cannot be reached: ${fullReason(error)}` : `the upstream ${upstream} is back`);
}
