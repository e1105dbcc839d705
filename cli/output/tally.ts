import { authority } from "../../core/policy/target.ts";
import { printable, shorten } from "../../core/text.ts";
import type { ProxyRecord } from "../../mod.ts";

export type Outcome = "allowed" | "would deny" | "timed out" | "failed" | "denied";

const MAX_PROGRAMS = 8;

export interface Row {
  host: string;
  port: number;
  outcome: Outcome;
  count: number;
  bytesUp: number;
  bytesDown: number;
  /** Of the first request. */
  reason?: string;
  /** The first that were named. */
  programs?: string[];
}

/** Requests, added up by destination and outcome. */
export class Tally {
  readonly #rows = new Map<string, Row>();
  readonly #maxRows: number;
  /** Requests for which there was no room. */
  overflow = 0;

  constructor(maxRows: number) {
    this.#maxRows = maxRows;
  }

  /** Gives true if that made a new row. */
  add(record: Partial<ProxyRecord> & { host: string; port: number }, outcome: Outcome): boolean {
    const { host, port, reason, program, bytesUp = 0, bytesDown = 0 } = record;
    const key = `${authority(record)} ${outcome}`;
    if (!this.#rows.has(key) && this.#rows.size === this.#maxRows) {
      this.overflow++;
      return false;
    }
    const row: Row = this.#rows.get(key) ?? { host, port, outcome, count: 0, bytesUp: 0, bytesDown: 0, reason };
    row.count++;
    row.bytesUp += bytesUp;
    row.bytesDown += bytesDown;
    const programs = row.programs ?? [];
    if (program && !programs.includes(program) && programs.length < MAX_PROGRAMS) row.programs = [...programs, program];
    this.#rows.set(key, row);
    return row.count === 1;
  }

  sorted(): Row[] {
    const compare = (a: string, b: string): number => Number(a > b) - Number(a < b);
    return [...this.#rows.values()].sort((a, b) =>
      compare(a.host, b.host) || a.port - b.port || compare(a.outcome, b.outcome)
    );
  }
}

/** `upstreamStatus` is that of an upstream's refusal. */
export function outcomeOf({ error, wouldDeny, connectMs }: Partial<ProxyRecord>, upstreamStatus?: number): Outcome {
  // A login that an upstream did not take says nothing about the destination.
  if (upstreamStatus === 407 || upstreamStatus === 401) return "failed";
  if (error === "http_request_denied" || error === "destination_ip_prohibited") return "denied";
  if (wouldDeny) return "would deny";
  if (error === "connection_read_timeout") return "timed out";
  // Many programs end a connection with a reset.
  return error && (connectMs === undefined || error !== "connection_terminated") ? "failed" : "allowed";
}

/** A program chooses its own name. */
export function programsOf({ programs = [] }: Pick<Row, "programs">): string {
  return programs.map((name) => printable(shorten(name, 64))).join(", ");
}
