import { openSync, writeFileSync } from "node:fs";
import { messageOf } from "../../../core/errors.ts";
import { authority, isLoopbackHost, parseTarget } from "../../../core/policy/target.ts";
import { printable } from "../../../core/text.ts";
import type { ProxyRecord } from "../../../mod.ts";
import { formatSize, withoutTarget } from "../../output/log.ts";
import { say, stderr } from "../../output/streams.ts";
import { outcomeOf, Tally } from "../../output/tally.ts";
import { variable } from "../../system/variables.ts";

const MAX_ROWS = 10_000;
const NO_REQUEST = "no request followed; if it needs another port, name that in an --allow rule";

/** Where a command connected, for the table that `run` ends with. */
export class Report {
  readonly #tally = new Tally(MAX_ROWS);
  readonly #lookups = new Set<string>();
  readonly #isIsolated: boolean;
  /** Opened before the command runs, which could put a link to another file in its place. */
  readonly #summary = openStepSummary();
  #refusals = 0;

  constructor({ isIsolated }: { isIsolated: boolean }) {
    this.#isIsolated = isIsolated;
  }

  /** Gives the record as it is to be logged. */
  add(record: ProxyRecord): ProxyRecord {
    const { host, port, status, rule } = record;
    // A challenge is only the first step of a login.
    if (!host || !port || status === 407 && !rule) return record;
    const outcome = outcomeOf(record);
    if (outcome === "denied") this.#refusals++;
    const noted = outcome === "denied" && !this.#isIsolated
      ? withLoopbackAdvice(record, authority({ host, port }))
      : record;
    this.#tally.add({ ...noted, host, port }, outcome);
    return noted;
  }

  addLookup(name: string): void {
    if (this.#lookups.size < MAX_ROWS) this.#lookups.add(name);
  }

  print(): void {
    const table = this.#table();
    const notes = [
      ...table.length === 0 ? ["the command made no request through the proxy"] : [],
      ...this.#tally.overflow > 0 ? [`${this.#tally.overflow} requests to further destinations are not shown`] : [],
      this.#isIsolated
        ? "isolated: the command had no other way out"
        : "bound by proxy variables only: a program that ignores them was not seen; --isolate binds those too",
    ];
    for (const line of table.length > 0 ? ["", ...table] : []) stderr.line(line);
    notes.forEach(say);
    if (this.#summary === undefined) return;
    try {
      // No line can end the fence: none has a line end in it or begins with a backtick.
      writeFileSync(this.#summary, ["", "### Underpass", "", "```text", ...table, ...notes, "```", ""].join("\n"));
    } catch (error) {
      say(`cannot write GITHUB_STEP_SUMMARY: ${messageOf(error)}`);
    }
  }

  statusForRefusals(): number {
    if (this.#refusals === 0) return 0;
    say(`failing because of --fail-on-deny: ${this.#refusals} refused`);
    return 1;
  }

  #table(): string[] {
    const rows = this.#tally.sorted();
    const asked = new Set(rows.map(({ host }) => host));
    const onlyLookedUp = [...this.#lookups].filter((name) => !asked.has(name)).sort();
    const cells = [
      ...rows.map((row) => [
        authority(row),
        row.outcome,
        String(row.count),
        formatSize(row.bytesUp),
        formatSize(row.bytesDown),
        row.outcome === "allowed" ? "" : printable(withoutTarget(row.reason ?? "", authority(row), row.host)),
      ]),
      ...onlyLookedUp.map((name) => [name, "looked up", "", "", "", NO_REQUEST]),
    ];
    return cells.length === 0 ? [] : aligned([["DESTINATION", "DECISION", "COUNT", "UP", "DOWN", ""], ...cells]);
  }
}

/** A test suite's own server is at another port each time, so a rule for this one would not help for long. */
function withLoopbackAdvice(record: ProxyRecord, target: string): ProxyRecord {
  const wouldHelp = /^(?:no allow rule|allow-port|guard \(loopback\))$/.test(record.rule ?? "");
  if (!wouldHelp || !isLoopbackHost(parseTarget(target))) return record;
  return { ...record, reason: `${record.reason}, or --allow-loopback for every local port` };
}

function aligned(table: string[][]): string[] {
  const widths = table[0].map((_, column) => Math.max(...table.map((cells) => cells[column].length)));
  const isNumber = (column: number): boolean => column >= 2 && column <= 4;
  return table.map((cells) =>
    cells.map((cell, i) => isNumber(i) ? cell.padStart(widths[i]) : cell.padEnd(widths[i])).join("  ").trimEnd()
  );
}

function openStepSummary(): number | undefined {
  const path = variable("GITHUB_STEP_SUMMARY");
  try {
    return path ? openSync(path, "a") : undefined;
  } catch (error) {
    say(`cannot write GITHUB_STEP_SUMMARY: ${messageOf(error)}`);
    return undefined;
  }
}
