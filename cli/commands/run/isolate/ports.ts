import type { Config } from "../../../../core/options/config.ts";
import { isLoopback } from "../../../../core/policy/address.ts";
import type { Ports, Rule } from "../../../../core/policy/rule.ts";
import { say } from "../../../output/streams.ts";
import type { Plan } from "./link.ts";

/** Each port takes a listening socket for each name. */
const MAX_PORTS = 128;
const ALWAYS: Ports = [[22, 22]];
const WEB: Ports = [[80, 80], [443, 443]];

/** The ports on which a program that knows nothing of proxies can be met. */
export function portsToCover({ settings, everyone, profiles }: Config): Pick<Plan, "ports" | "carried"> {
  const lists = new Set([everyone, ...profiles.values()].map(({ policy }) => policy.allow.rules));
  const named: Ports[] = [];
  const local = new Map<string, Ports[]>();
  for (const rule of [...lists].flatMap((rules) => [...rules.all()])) {
    const host = loopbackHostOf(rule);
    if (host) local.set(host, [...local.get(host) ?? [], rule.ports ?? settings.allowPort]);
    else if (rule.ports && !rule.range) named.push(rule.ports);
  }
  return {
    ports: expanded([ALWAYS, WEB, settings.allowPort, ...named]),
    carried: [...local].flatMap(([host, ports]) => expanded(ports).map((port) => ({ host, port }))),
  };
}

function loopbackHostOf({ name, range, covers }: Rule): string | undefined {
  if (name) return covers !== "below" && name === "localhost" ? name : undefined;
  if (!range || !isLoopback(range.address)) return undefined;
  return range.prefixLength < 32 ? "127.0.0.1" : range.address.text;
}

/** Narrow ranges go first, and one that does not fit is left out whole. */
function expanded(lists: readonly Ports[]): number[] {
  const ports = new Set<number>();
  const leftOut = new Set<string>();
  for (const [first, last] of lists.flat().toSorted((a, b) => (a[1] - a[0]) - (b[1] - b[0]))) {
    if (first === last && ports.has(first)) continue;
    if (ports.size + last - first >= MAX_PORTS) leftOut.add(first === last ? `${first}` : `${first}-${last}`);
    else for (let port = first; port <= last; port++) ports.add(port);
  }
  if (leftOut.size > 0) {
    const shown = [...leftOut].slice(0, 5).join(", ");
    say(`--isolate opens ${MAX_PORTS} ports at most, so ${shown} can be reached only through the proxy variables`);
  }
  return [...ports];
}
