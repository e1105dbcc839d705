import { CONNECT_BUCKETS_MS } from "../pipeline/stats.ts";
import type { Engine } from "../server/engine.ts";

type Sample = [suffix: string, value: number];

/** Totals that include what open tunnels have carried so far. */
export function liveTotals({ state: { stats, open } }: Engine): { open: number; bytesUp: number; bytesDown: number } {
  const totals = { open: open.size, bytesUp: stats.bytesUp, bytesDown: stats.bytesDown };
  for (const entry of open) {
    totals.bytesUp += entry.bytesUp;
    totals.bytesDown += entry.bytesDown;
  }
  return totals;
}

/** Prometheus's text format. */
export function metrics(engine: Engine): string {
  const { stats, isDraining } = engine.state;
  const { open, bytesUp, bytesDown } = liveTotals(engine);
  const requests = Object.entries(stats.outcomes).flatMap(([kind, outcomes]) =>
    [...outcomes].map(([outcome, count]): Sample => [`{kind="${kind}",outcome="${outcome}"}`, count])
  );
  let connects = 0;
  const buckets = stats.connectCounts.map((count, index): Sample => {
    const bound = index < CONNECT_BUCKETS_MS.length ? CONNECT_BUCKETS_MS[index] / 1000 : "+Inf";
    return [`_bucket{le="${bound}"}`, connects += count];
  });
  return [
    family("requests_total counter", "Requests that have ended, by outcome: ok or an RFC 9209 error type.", requests),
    family("bytes_total counter", "Payload bytes carried; up is from the client.", [
      ['{direction="up"}', bytesUp],
      ['{direction="down"}', bytesDown],
    ]),
    family("connect_duration_seconds histogram", "Time to reach the far side.", [
      ...buckets,
      ["_sum", stats.connectMs / 1000],
      ["_count", connects],
    ]),
    family("connections gauge", "Client connections open.", engine.connections.size),
    family("tunnels gauge", "Requests that have reached their far side and not ended.", open),
    family("would_deny_total counter", "Requests that only report mode let through.", stats.wouldDeny),
    family("connections_shed_total counter", "Connections closed without a reply, under overload.", stats.shed),
    family("records_dropped_total counter", "Records that could not be written.", stats.droppedRecords),
    family("draining gauge", "1 once shutdown has begun.", isDraining ? 1 : 0),
  ].join("");
}

function family(nameAndType: string, help: string, value: number | Sample[]): string {
  const [name, type] = `underpass_${nameAndType}`.split(" ");
  const samples: Sample[] = typeof value === "number" ? [["", value]] : value;
  const lines = samples.map(([suffix, sample]) => `${name}${suffix} ${sample}\n`);
  return `# HELP ${name} ${help}\n# TYPE ${name} ${type}\n${lines.join("")}`;
}
