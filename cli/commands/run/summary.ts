// `--summary`: the closing table as JSON. It is a stored format, to which later releases may only add.

import { lstatSync, realpathSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { fileError } from "../../../adapters/files.ts";
import { badOption } from "../../../core/errors.ts";
import { printable, quote } from "../../../core/text.ts";
import type { Outcome } from "../../output/tally.ts";

export interface Summary {
  version: 1;
  mode: "isolated" | "variables";
  /** False in the summary that stands there while the command runs, and stays if Underpass is killed. */
  finished: boolean;
  /** Whether the kernel's count shows that every TCP connection is among `destinations`. */
  complete: boolean;
  commandStatus?: number;
  /** The requests that were refused, other than those of `--expect-deny`. */
  unexpectedRefusals: number;
  destinations: {
    host: string;
    port: number;
    decision: Outcome;
    expected?: true;
    count: number;
    bytesUp: number;
    bytesDown: number;
    programs: string[];
    reason?: string;
  }[];
  /** What the command tried that made no request. */
  unrecorded: { target: string; kind: "not carried" | "UDP" | "looked up"; reason: string }[];
  /** In words, what could not be seen. */
  notes: string[];
}

/**
 * Writes an unfinished summary at once: it replaces an earlier run's, and gives the sandbox a file to protect. Gives the
 * function that writes the last one.
 */
export function beginSummary(path: string, mode: Summary["mode"]): (summary: Summary) => void {
  const stats = lstatSync(path, { throwIfNoEntry: false });
  if (stats && !stats.isFile()) throw badOption("summary", `${quote(path)} is a link or no regular file`);
  let folder: string | undefined;
  function write(summary: Summary): void {
    let temporary: string | undefined;
    try {
      folder ??= realpathSync(dirname(path));
      temporary = join(folder, `.underpass-${crypto.randomUUID()}`);
      const lines = JSON.stringify(summary, undefined, 2).split("\n");
      writeFileSync(temporary, `${lines.map(printable).join("\n")}\n`, { flag: "wx", flush: true });
      renameSync(temporary, join(folder, basename(path)));
    } catch (cause) {
      if (temporary) rmSync(temporary, { force: true });
      throw fileError("write", path, cause);
    }
  }
  const nothing = { unexpectedRefusals: 0, destinations: [], unrecorded: [], notes: ["the run has not ended"] };
  write({ version: 1, mode, finished: false, complete: false, ...nothing });
  return write;
}
