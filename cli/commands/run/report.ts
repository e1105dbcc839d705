import { openSync, writeFileSync } from "node:fs";
import { messageOf } from "../../../core/errors.ts";
import { authority, isLoopbackHost, parseTarget } from "../../../core/policy/target.ts";
import { printable } from "../../../core/text.ts";
import type { ProxyRecord } from "../../../mod.ts";
import type { Misses } from "../../isolate/outside/misses.ts";
import { formatSize, withoutTarget } from "../../output/log.ts";
import { say, stderr } from "../../output/streams.ts";
import { outcomeOf, programsOf, Tally } from "../../output/tally.ts";
import { variable } from "../../system/variables.ts";

const MAX_ROWS = 10_000;

/** Where a command connected, for the table that `run` ends with. */
export class Report {
  readonly #tally = new Tally(MAX_ROWS);
  readonly #isIsolated: boolean;
  readonly #allowListIn: string | undefined;
  /** Opened before the command runs, which could put a link to another file in its place. */
  readonly #summary = openStepSummary();
  #refusals = 0;

  /** `allowListIn` is where the list is written, if `--allow` would replace it rather than add to it. */
  constructor({ isIsolated, allowListIn }: { isIsolated: boolean; allowListIn?: string }) {
    this.#isIsolated = isIsolated;
    this.#allowListIn = allowListIn;
  }

  /** Gives the record as it is to be logged, and whether it is its destination's first refusal or failure. */
  add(record: ProxyRecord): { noted: ProxyRecord; isNews: boolean } {
    const { host, port, status, rule } = record;
    // A challenge is only the first step of a login.
    if (!host || !port || status === 407 && !rule) return { noted: record, isNews: false };
    const outcome = outcomeOf(record);
    if (outcome === "denied") this.#refusals++;
    const noted = outcome === "denied" && !this.#isIsolated
      ? withLoopbackAdvice(record, authority({ host, port }))
      : record;
    if (noted.reason) noted.reason = this.#withSafeAdvice(noted.reason);
    const isFirst = this.#tally.add({ ...noted, host, port }, outcome);
    return { noted, isNews: isFirst && outcome !== "allowed" && outcome !== "would deny" };
  }

  /** With `isWatching` there is no allow list, and the first rule would refuse all else. */
  print(misses: Misses | undefined, { isWatching }: { isWatching: boolean }): void {
    const table = this.#table(misses, isWatching);
    const notes = [
      ...table.length === 0 ? ["the command made no request through the proxy"] : [],
      ...this.#tally.overflow > 0 ? [`${this.#tally.overflow} requests to further destinations are not shown`] : [],
      this.#isIsolated
        ? "isolated: the command had no other way out"
        : "bound by proxy variables only: a program that ignores them was not seen; --isolate binds those too",
      ...misses?.notes ?? [],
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

  statusForRefusals(misses: Misses | undefined): number {
    const reasons = [
      ...this.#refusals > 0 ? [`${this.#refusals} refused`] : [],
      ...misses?.isReconciled === false ? ["not every connection could be judged"] : [],
    ];
    if (reasons.length === 0) return 0;
    say(`failing because of --fail-on-deny: ${reasons.join(", and ")}`);
    return 1;
  }

  #withSafeAdvice(text: string): string {
    const place = this.#allowListIn;
    return place ? text.replace(/add --allow ([^\s,]+)/, (_, rule) => `add "${rule}" to ${place}`) : text;
  }

  #table(misses: Misses | undefined, isWatching: boolean): string[] {
    const rows = this.#tally.sorted();
    const asked = new Set(rows.map(({ host }) => host));
    const cells = [
      ...rows.map((row) => [
        authority(row),
        row.outcome,
        String(row.count),
        formatSize(row.bytesUp),
        formatSize(row.bytesDown),
        programsOf(row),
        row.outcome === "allowed" ? "" : printable(withoutTarget(row.reason ?? "", authority(row), row.host)),
      ]),
      ...(misses ? missRows(misses, { asked, isWatching }) : []).map((
        [where, what, why],
      ) => [where, what, "", "", "", "", this.#withSafeAdvice(why)]),
    ];
    const heading = ["DESTINATION", "DECISION", "COUNT", "UP", "DOWN", rows.some(programsOf) ? "PROGRAM" : "", ""];
    return cells.length === 0 ? [] : aligned([heading, ...cells]);
  }
}

/** What made no record, and does not count as a refusal. `asked` are the hosts that have one. */
function missRows(
  { lookups, refusedLookups, udp, hostPorts, isCaptured }: Misses,
  { asked, isWatching }: { asked: ReadonlySet<string>; isWatching: boolean },
): string[][] {
  const isNew = (name: string): boolean => !asked.has(name) && !udp.some((target) => target.startsWith(`${name}:`));
  const noRequest = `no request followed${isCaptured ? "" : "; if it needs another port, add that to --allow-port"}`;
  return [
    ...hostPorts.map((port) => [
      `localhost:${port}`,
      "not carried",
      `to reach the host's, add --allow localhost:${port}${isWatching ? ', with --allow "*" for other hosts' : ""}`,
    ]),
    ...udp.toSorted().map((target) => [target, "UDP", "only TCP is carried"]),
    ...[...refusedLookups].sort().map((
      name,
    ) => [name, "looked up", "no SRV or TXT answer, as no rule allows the name"]),
    ...[...lookups].slice(0, MAX_ROWS).filter((name) => isNew(name) && !refusedLookups.has(name)).sort()
      .map((name) => [name, "looked up", noRequest]),
  ];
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
    cells.map((cell, i) => isNumber(i) ? cell.padStart(widths[i]) : cell.padEnd(widths[i])).filter(Boolean).join("  ")
      .trimEnd()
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
