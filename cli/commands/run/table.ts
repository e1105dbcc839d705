// The table that `run` ends with, on standard error and in a GitHub job's summary.

import { openSync, writeFileSync } from "node:fs";
import { messageOf } from "../../../core/errors.ts";
import { authority } from "../../../core/policy/target.ts";
import { printable } from "../../../core/text.ts";
import { formatSize } from "../../output/log.ts";
import { say, stderr } from "../../output/streams.ts";
import { programsOf } from "../../output/tally.ts";
import { variable } from "../../system/variables.ts";
import type { Summary } from "./summary.ts";

/** Gives the function that shows it. GitHub's file is opened now, as the command could put a link in its place. */
export function prepareTable(): (summary: Summary) => void {
  const stepSummary = openStepSummary();
  return (summary) => {
    const table = tableOf(summary);
    const notes = [...table.length === 0 ? ["the command made no request through the proxy"] : [], ...summary.notes];
    for (const line of table.length > 0 ? ["", ...table] : []) stderr.line(line);
    notes.forEach(say);
    if (stepSummary === undefined) return;
    try {
      // No line can end the fence: none has a line end in it or begins with a backtick.
      writeFileSync(stepSummary, ["", "### Underpass", "", "```text", ...table, ...notes, "```", ""].join("\n"));
    } catch (error) {
      say(`cannot write GITHUB_STEP_SUMMARY: ${messageOf(error)}`);
    }
  };
}

function tableOf({ destinations, unrecorded }: Summary): string[] {
  const cells = [
    ...destinations.map((row) => [
      authority(row),
      row.decision,
      String(row.count),
      formatSize(row.bytesUp),
      formatSize(row.bytesDown),
      programsOf(row),
      row.expected ? "expected" : printable(row.reason ?? ""),
    ]),
    ...unrecorded.map(({ target, kind, reason }) => [target, kind, "", "", "", "", reason]),
  ];
  const heading = [
    "DESTINATION",
    "DECISION",
    "COUNT",
    "UP",
    "DOWN",
    destinations.some(programsOf) ? "PROGRAM" : "",
    "",
  ];
  return cells.length === 0 ? [] : aligned([heading, ...cells]);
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
