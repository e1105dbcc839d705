import { parseAddress } from "../../../core/policy/address.ts";
import { EVERY_PORT, parseRule } from "../../../core/policy/rule.ts";
import { RuleList } from "../../../core/policy/rule_list.ts";
import { RuleSet } from "../../../core/policy/rule_set.ts";
import { authority, isLoopbackHost, parseTarget } from "../../../core/policy/target.ts";
import type { ProxyRecord } from "../../../mod.ts";
import type { Unrecorded } from "../../isolate/outside/unrecorded.ts";
import { withoutTarget } from "../../output/log.ts";
import { outcomeOf, Tally } from "../../output/tally.ts";
import type { Summary } from "./summary.ts";

const MAX_ROWS = 10_000;

interface ReportOptions {
  isIsolated: boolean;
  /** Where the allow list is written, if `--allow` would replace it rather than add to it. */
  allowListIn?: string;
  expectDeny?: string[];
}

/** Adds up where a command connected. */
export class Report {
  readonly #tally = new Tally(MAX_ROWS);
  readonly #isIsolated: boolean;
  readonly #allowListIn: string | undefined;
  readonly #expected: RuleSet;
  #unexpectedRefusals = 0;

  constructor({ isIsolated, allowListIn, expectDeny = [] }: ReportOptions) {
    this.#isIsolated = isIsolated;
    this.#allowListIn = allowListIn;
    this.#expected = new RuleSet([RuleList.of(expectDeny.map(parseRule))], EVERY_PORT);
  }

  /** Gives the record as it is to be logged, and whether it is its destination's first refusal or failure. */
  add(record: ProxyRecord): { noted: ProxyRecord; isNews: boolean } {
    const { host, port, status, rule } = record;
    // A challenge is only the first step of a login.
    if (!host || !port || status === 407 && !rule) return { noted: record, isNews: false };
    const outcome = outcomeOf(record);
    if (outcome === "denied" && !this.#isExpected({ host, port })) this.#unexpectedRefusals++;
    const noted = outcome === "denied" && !this.#isIsolated
      ? withLoopbackAdvice(record, authority({ host, port }))
      : record;
    if (noted.reason) noted.reason = this.#withSafeAdvice(noted.reason);
    const isFirst = this.#tally.add({ ...noted, host, port }, outcome);
    return { noted, isNews: isFirst && outcome !== "allowed" && outcome !== "would deny" };
  }

  /** With `isWatching` there is no allow list, and the first rule would refuse all else. */
  summary(
    unrecorded: Unrecorded | undefined,
    { isWatching, status }: { isWatching: boolean; status: number },
  ): Summary {
    const [rows, { overflow }] = [this.#tally.sorted(), this.#tally];
    const asked = new Set(rows.map(({ host }) => host));
    return {
      version: 1,
      mode: this.#isIsolated ? "isolated" : "variables",
      finished: true,
      complete: unrecorded?.isReconciled === true && overflow === 0,
      commandStatus: status,
      unexpectedRefusals: this.#unexpectedRefusals,
      destinations: rows.map(({ host, port, outcome: decision, count, bytesUp, bytesDown, programs = [], reason }) => ({
        host,
        port,
        decision,
        expected: decision === "denied" && this.#isExpected({ host, port }) || undefined,
        count,
        bytesUp,
        bytesDown,
        programs,
        reason: decision === "allowed" ? undefined : reason && withoutTarget(reason, authority({ host, port }), host),
      })),
      unrecorded: (unrecorded ? unrecordedRows(unrecorded, { asked, isWatching }) : [])
        .map(([target, kind, reason]) => ({ target, kind, reason: this.#withSafeAdvice(reason) })),
      notes: [
        ...overflow > 0 ? [`${overflow} requests to further destinations are not shown`] : [],
        this.#isIsolated
          ? "isolated: the command had no other way out"
          : "bound by proxy variables only: a program that ignores them was not seen; --isolate binds those too",
        ...unrecorded?.notes ?? [],
      ],
    };
  }

  #isExpected(target: { host: string; port: number }): boolean {
    return this.#expected.match({ ...target, address: parseAddress(target.host) }) !== undefined;
  }

  #withSafeAdvice(text: string): string {
    const place = this.#allowListIn;
    return place ? text.replace(/add --allow ([^\s,]+)/, (_, rule) => `add "${rule}" to ${place}`) : text;
  }
}

type UnrecordedRow = [target: string, kind: Summary["unrecorded"][number]["kind"], reason: string];

/** What made no record, and does not count as a refusal. `asked` are the hosts that have one. */
function unrecordedRows(
  { lookups, refusedLookups, udp, hostPorts, isCaptured }: Unrecorded,
  { asked, isWatching }: { asked: ReadonlySet<string>; isWatching: boolean },
): UnrecordedRow[] {
  const isNew = (name: string): boolean => !asked.has(name) && !udp.some((target) => target.startsWith(`${name}:`));
  const noRequest = `no request followed${isCaptured ? "" : "; if it needs another port, add that to --allow-port"}`;
  return [
    ...hostPorts.map((port): UnrecordedRow => [
      `localhost:${port}`,
      "not carried",
      `to reach the host's, add --allow localhost:${port}${isWatching ? ', with --allow "*" for other hosts' : ""}`,
    ]),
    ...udp.toSorted().map((target): UnrecordedRow => [target, "UDP", "only TCP is carried"]),
    ...[...refusedLookups].sort().map((
      name,
    ): UnrecordedRow => [name, "looked up", "no SRV or TXT answer, as no rule allows the name"]),
    ...[...lookups].slice(0, MAX_ROWS).filter((name) => isNew(name) && !refusedLookups.has(name)).sort()
      .map((name): UnrecordedRow => [name, "looked up", noRequest]),
  ];
}

/** A test suite's own server is at another port each time, so a rule for this one would not help for long. */
function withLoopbackAdvice(record: ProxyRecord, target: string): ProxyRecord {
  const wouldHelp = /^(?:no allow rule|allow-port|guard \(loopback\))$/.test(record.rule ?? "");
  if (!wouldHelp || !isLoopbackHost(parseTarget(target))) return record;
  return { ...record, reason: `${record.reason}, or --allow-loopback for every local port` };
}
