import { isatty } from "node:tty";
import { messageOf, reasonOf } from "../../core/errors.ts";
import { AS_FLAGS, worded, type Wording } from "../../core/phrase.ts";
import { failureBehind } from "../../core/pipeline/log_entry.ts";
import { authority } from "../../core/policy/target.ts";
import { printable } from "../../core/text.ts";
import type { ProxyRecord } from "../../mod.ts";
import { LogFile } from "./log_file.ts";
import { Output, say, stdout } from "./streams.ts";

export const LOG_FORMATS = ["pretty", "json", "none"] as const;
export type LogFormat = typeof LOG_FORMATS[number];

interface LogSettings {
  log?: LogFormat;
  logFile?: string;
  allowListIn?: string;
}

/** Writes records to a standard stream, to a file, or to both. */
export class RecordLog {
  readonly #stream: Output;
  readonly #file = new LogFile();
  readonly #toFile = new Output((bytes) => this.#file.append(bytes));
  #format: LogFormat = "none";
  #wording = AS_FLAGS;
  #isChosen = false;
  #isStarting = true;
  #path: string | undefined;

  constructor(stream: Output) {
    this.#stream = stream;
  }

  /** Throws, with nothing changed, if the file cannot be opened. */
  configure({ log, logFile, allowListIn }: LogSettings): void {
    if (logFile !== undefined) this.#file.open(logFile, { isStarting: this.#isStarting });
    this.#isStarting = false;
    this.#path = logFile;
    this.#wording = { ...AS_FLAGS, allowListIn };
    this.#isChosen = log !== undefined;
    this.#format = log ??
      (isatty(this.#stream === stdout ? 1 : 2) ? "pretty" : logFile === undefined ? "json" : "none");
  }

  reopen(): void {
    try {
      if (this.#path !== undefined) this.#file.open(this.#path);
    } catch (error) {
      say(`the old log file stays open: ${messageOf(error)}`);
    }
  }

  /** Rejects if the record was lost. What is no news is kept off a terminal, unless a format was asked for. */
  write(record: ProxyRecord, { isNews = true, wording = this.#wording } = {}): Promise<unknown> | undefined {
    const reworded = (): ProxyRecord => record.error ? { ...record, reason: reasonIn(record, wording) } : record;
    // JSON leaves C1 controls and direction marks as they are; `printable` writes them as JSON's own escapes.
    const json = (): string => printable(JSON.stringify(reworded()));
    const shown = this.#format === "none" || this.#format === "pretty" && !this.#isChosen && !isNews
      ? undefined
      : this.#stream.line(this.#format === "json" ? json() : printable(prettyLine(record, wording)));
    if (this.#path === undefined) return shown;
    const stored = this.#toFile.line(json());
    return shown ? Promise.all([shown, stored]) : stored;
  }

  async flush(): Promise<void> {
    await Promise.all([this.#stream.flush(), this.#toFile.flush()]);
    const lost = this.#stream.unwritten + this.#toFile.unwritten;
    if (lost > 0) say(`${lost} records could not be written`);
  }
}

function prettyLine(record: ProxyRecord, wording: Wording): string {
  const { time, status, user, client, method, host, port, upstream, connectMs, wouldDeny, tag } = record;
  const target = host && port ? authority({ host, port }) : undefined;
  const traffic = `${formatSize(record.bytesUp)} up, ${formatSize(record.bytesDown)} down, ${
    formatTime(record.durationMs)
  }`;
  return [
    new Date(time).toTimeString().slice(0, 8),
    status ?? "---",
    user === undefined ? client : `${user}@${client}`,
    [method, target, upstream && `via ${upstream}`].filter(Boolean).join(" "),
    record.program && `by ${record.program}`,
    connectMs !== undefined && traffic,
    tag && `[${tag}]`,
    wouldDeny && "would deny: not on the allow list",
    reasonIn(record, { ...wording, isShort: target !== undefined }),
  ].filter(Boolean).join("  ");
}

/** A record's reason in these terms. */
export function reasonIn(record: ProxyRecord, wording: Wording): string | undefined {
  const failure = failureBehind(record);
  return failure && worded(reasonOf(failure), wording);
}

export function formatSize(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  return `${(bytes / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function formatTime(ms: number): string {
  return ms < 1000 ? `${ms} ms` : ms < 120_000 ? `${(ms / 1000).toFixed(1)} s` : `${Math.round(ms / 60_000)} min`;
}
