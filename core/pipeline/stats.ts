import type { ErrorCode, ProxyError } from "../errors.ts";
import type { ProxyRecord } from "../options/types.ts";
import type { LogEntry } from "./log_entry.ts";

const RECENT_REFUSALS = 50;
export const CONNECT_BUCKETS_MS: readonly number[] = [1, 5, 25, 100, 250, 1000, 2500, 10_000];

/** Totals over the requests that have ended. Nothing here is keyed by what a client chose. */
export class Stats {
  readonly outcomes: Record<"tunnel" | "http" | "unread", Map<ErrorCode | "ok", number>> = {
    tunnel: new Map([["ok", 0]]),
    http: new Map([["ok", 0]]),
    unread: new Map(),
  };
  /** One count for each of `CONNECT_BUCKETS_MS`, and one for all that took longer. */
  readonly connectCounts: number[] = Array(CONNECT_BUCKETS_MS.length + 1).fill(0);
  /** Newest first. */
  readonly refusals: ProxyRecord[] = [];
  connectMs = 0;
  bytesUp = 0;
  bytesDown = 0;
  wouldDeny = 0;
  droppedRecords = 0;
  shed = 0;

  count(entry: LogEntry, error?: ProxyError): void {
    const { method } = entry.incoming;
    const connectMs = entry.origin?.connectMs;
    const outcomes = this.outcomes[method === "CONNECT" ? "tunnel" : method ? "http" : "unread"];
    const outcome = error?.code ?? "ok";
    outcomes.set(outcome, (outcomes.get(outcome) ?? 0) + 1);
    this.bytesUp += entry.bytesUp;
    this.bytesDown += entry.bytesDown;
    if (entry.found.wouldDeny) this.wouldDeny++;
    if (connectMs !== undefined) {
      this.connectMs += connectMs;
      this.connectCounts[CONNECT_BUCKETS_MS.findLastIndex((bound) => bound < connectMs) + 1]++;
    }
    if (error && (connectMs === undefined || error.code === "http_request_denied")) {
      if (this.refusals.unshift(entry.toRecord(error)) > RECENT_REFUSALS) this.refusals.pop();
    }
  }
}
