import { isatty } from "node:tty";
import { authority } from "../../core/policy/target.ts";
import { printable } from "../../core/text.ts";
import type { ProxyRecord } from "../../mod.ts";
import { type Output, stdout } from "./streams.ts";

export const LOG_FORMATS = ["pretty", "json", "none"] as const;
export type LogFormat = typeof LOG_FORMATS[number];

export function recordWriter(
  output: Output,
  format: LogFormat = isatty(output === stdout ? 1 : 2) ? "pretty" : "json",
): ((record: ProxyRecord) => Promise<void>) | undefined {
  if (format === "none") return undefined;
  // JSON leaves C1 controls and direction marks as they are; `printable` writes them as JSON's own escapes.
  return (record) => output.line(printable(format === "json" ? JSON.stringify(record) : prettyLine(record)));
}

function prettyLine(record: ProxyRecord): string {
  const { time, status, user, client, method, host, port, upstream, connectMs, reason, wouldDeny, tag } = record;
  const traffic = `${formatSize(record.bytesUp)} up, ${formatSize(record.bytesDown)} down, ${
    formatTime(record.durationMs)
  }`;
  return [
    new Date(time).toTimeString().slice(0, 8),
    status ?? "---",
    user === undefined ? client : `${user}@${client}`,
    [method, host && port && authority({ host, port }), upstream && `via ${upstream}`].filter(Boolean).join(" "),
    connectMs !== undefined && traffic,
    tag && `[${tag}]`,
    wouldDeny && "would deny: not on the allow list",
    reason,
  ].filter(Boolean).join("  ");
}

export function formatSize(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log10(Math.max(bytes, 1)) / 3));
  return `${(bytes / 1000 ** power).toFixed(power ? 1 : 0)} ${["B", "kB", "MB", "GB", "TB"][power]}`;
}

function formatTime(ms: number): string {
  return ms < 1000 ? `${ms} ms` : ms < 120_000 ? `${(ms / 1000).toFixed(1)} s` : `${Math.round(ms / 60_000)} min`;
}
