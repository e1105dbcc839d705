import { AS_FLAGS, type Phrase, phrase, worded, type Wording } from "../../../core/phrase.ts";
import { failureBehind } from "../../../core/pipeline/log_entry.ts";
import { parseAddress } from "../../../core/policy/address.ts";
import { EVERY_PORT, parseRule } from "../../../core/policy/rule.ts";
import { RuleList } from "../../../core/policy/rule_list.ts";
import { RuleSet } from "../../../core/policy/rule_set.ts";
import type { ProxyRecord } from "../../../mod.ts";
import type { Unrecorded } from "../../isolate/outside/unrecorded.ts";
import { reasonIn } from "../../output/log.ts";
import { outcomeOf, Tally } from "../../output/tally.ts";
import type { Summary } from "./summary.ts";

const MAX_ROWS = 10_000;

interface ReportOptions {
  isIsolated: boolean;
  allowListIn?: string;
  expectDeny?: string[];
}

/** Adds up where a command connected. */
export class Report {
  readonly #tally = new Tally(MAX_ROWS);
  readonly #isIsolated: boolean;
  readonly #expected: RuleSet;
  #unexpectedRefusals = 0;
  /** How this run's advice is put. */
  readonly wording: Wording;

  constructor({ isIsolated, allowListIn, expectDeny = [] }: ReportOptions) {
    this.#isIsolated = isIsolated;
    this.wording = { ...AS_FLAGS, allowListIn, hintsAtLoopback: !isIsolated };
    this.#expected = new RuleSet([RuleList.of(expectDeny.map(parseRule))], EVERY_PORT);
  }

  /** Gives true if it is its destination's first refusal or failure. */
  add(record: ProxyRecord): boolean {
    const { host, port, status, rule } = record;
    // A challenge is only the first step of a login.
    if (!host || !port || status === 407 && !rule) return false;
    const outcome = outcomeOf(record, failureBehind(record)?.receivedStatus);
    if (outcome === "denied" && !this.#isExpected({ host, port })) this.#unexpectedRefusals++;
    const reason = reasonIn(record, { ...this.wording, isShort: true });
    return this.#tally.add({ ...record, host, port, reason }, outcome) && outcome !== "allowed" &&
      outcome !== "would deny";
  }

  /** With `isWatching` there is no allow list, and the first rule would refuse all else. */
  summary(
    unrecorded: Unrecorded | undefined,
    { isWatching, status }: { isWatching: boolean; status: number },
  ): Summary {
    const [rows, { overflow }] = [this.#tally.sorted(), this.#tally];
    const reached = rows.filter((row) => row.outcome === "allowed" && this.#isExpected(row)).slice(0, 1);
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
        reason: decision === "allowed" ? undefined : reason,
      })),
      unrecorded: (unrecorded ? unrecordedRows(unrecorded, { asked, isWatching }) : [])
        .map(([target, kind, reason]) => ({ target, kind, reason: worded(reason, this.wording) })),
      notes: [
        ...overflow > 0 ? [`${overflow} requests to further destinations are not shown`] : [],
        ...reached.map(({ host }) => `${host} was not refused, as --expect-deny refuses nothing by itself; see --deny`),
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
}

type UnrecordedRow = [target: string, kind: Summary["unrecorded"][number]["kind"], reason: Phrase];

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
      phrase`to reach the host's, ${{ addRule: `localhost:${port}` }}${
        isWatching ? ', with --allow "*" for other hosts' : ""
      }`,
    ]),
    ...udp.toSorted().map((target): UnrecordedRow => [target, "UDP", "only TCP is carried"]),
    ...[...refusedLookups].sort().map((
      name,
    ): UnrecordedRow => [name, "looked up", "no SRV or TXT answer, as no rule allows the name"]),
    ...[...lookups].slice(0, MAX_ROWS).filter((name) => isNew(name) && !refusedLookups.has(name)).sort()
      .map((name): UnrecordedRow => [name, "looked up", noRequest]),
  ];
}
