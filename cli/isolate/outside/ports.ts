// The ports that take a listener of their own inside.

import { readFileSync } from "node:fs";
import type { Config } from "../../../core/options/config.ts";
import { isLoopback } from "../../../core/policy/address.ts";
import type { Ports, Rule } from "../../../core/policy/rule.ts";
import { say } from "../../output/streams.ts";

const MAX_PORTS = 128;
const SSH_AND_WEB: Ports = [[22, 22], [80, 80], [443, 443]];

/** A loopback port inside that leads to the same on the host. */
export interface CarriedPort {
  /** As the rule names it. */
  host: string;
  addresses: string[];
  port: number;
}

/** `ownNames` are those that the hosts file gives to loopback, each with its address. */
export function carriedPorts(config: Config, ownNames: ReadonlyMap<string, string>): CarriedPort[] {
  const byHost = new Map<string, Ports[]>();
  for (const rule of allowRules(config)) {
    const host = loopbackHostOf(rule, ownNames);
    if (host) byHost.set(host, [...byHost.get(host) ?? [], rule.ports ?? config.settings.allowPort]);
  }
  return [...byHost].flatMap(([host, ports]) => {
    const addresses = host === "localhost" ? ["127.0.0.1", "::1"] : [ownNames.get(host) ?? host];
    return expanded(ports).map((port) => ({ host, addresses, port }));
  });
}

/** Without capture, each name listens on these. */
export function portsOfNames(config: Config): number[] {
  const named = allowRules(config).flatMap(({ ports, range, name }) =>
    ports && !range && name !== "localhost" ? [ports] : []
  );
  return expanded([SSH_AND_WEB, config.settings.allowPort, ...named]);
}

/** The ports on which something listens on the host. */
export function hostPorts(): Set<number> {
  const listening = ["tcp", "tcp6"].flatMap((table) => {
    try {
      return [...readFileSync(`/proc/net/${table}`, "utf8").matchAll(/^ *\d+: \w+:(\w+) \w+:0000 0A /gm)];
    } catch {
      return [];
    }
  });
  return new Set(listening.map(([, port]) => parseInt(port, 16)));
}

function allowRules({ everyone, profiles }: Config): Rule[] {
  const lists = new Set([everyone, ...profiles.values()].map(({ policy }) => policy.allow.rules));
  return [...lists].flatMap((rules) => [...rules.all()]);
}

function loopbackHostOf({ name, range, covers }: Rule, ownNames: ReadonlyMap<string, string>): string | undefined {
  if (name) return covers !== "below" && (name === "localhost" || ownNames.has(name)) ? name : undefined;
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
