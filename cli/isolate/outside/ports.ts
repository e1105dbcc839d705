// The ports that take a listener of their own inside.

import type { Config } from "../../../core/options/config.ts";
import { isLoopback } from "../../../core/policy/address.ts";
import type { Ports, Rule } from "../../../core/policy/rule.ts";
import { authority } from "../../../core/policy/target.ts";
import { say } from "../../output/streams.ts";
import { STATES, tcpSockets } from "../../system/tcp_table.ts";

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
    return expanded(ports, `name each port that the command needs, as in --allow ${authority({ host, port: 5432 })}`)
      .map((port) => ({ host, addresses, port }));
  });
}

/** Without capture, each name listens on these. */
export function portsOfNames(config: Config): number[] {
  const named = allowRules(config).flatMap(({ ports, range, name }) =>
    ports && !range && name !== "localhost" ? [ports] : []
  );
  return expanded(
    [SSH_AND_WEB, config.settings.allowPort, ...named],
    "give each a rule of its own, or use the proxy variables",
  );
}

/** The ports on which something listens on the host. */
export async function hostPorts(): Promise<Set<number>> {
  const ports = new Set<number>();
  for await (const sockets of tcpSockets()) {
    for (const { state, localPort } of sockets) if (state === STATES.listening) ports.add(localPort);
  }
  return ports;
}

/** A command that starts a server of its own on such a port is told only that the port is in use. */
export async function portsHeldInVain(carried: readonly CarriedPort[]): Promise<string[]> {
  const onHost = carried.length > 0 ? await hostPorts().catch(() => undefined) : undefined;
  const ports = new Set(carried.filter(({ port }) => onHost?.has(port) === false).map(({ port }) => port));
  return ports.size === 0 ? [] : [
    `a rule carries port ${[...ports].slice(0, 5).join(", ")} of localhost to the host, where nothing listens; ` +
    "leave the rule out if the command starts that server itself",
  ];
}

function allowRules({ everyone, profiles }: Config): Rule[] {
  const lists = new Set([everyone, ...profiles.values()].map(({ policy }) => policy.allow.rules));
  return [...lists].flatMap((rules) => [...rules.all()]);
}

function loopbackHostOf({ name, range, scope }: Rule, ownNames: ReadonlyMap<string, string>): string | undefined {
  if (name) return scope !== "subdomains" && (name === "localhost" || ownNames.has(name)) ? name : undefined;
  if (!range || !isLoopback(range.address)) return undefined;
  return range.prefixLength < 32 ? "127.0.0.1" : range.address.text;
}

/** Narrow ranges go first, and one that does not fit is left out whole. */
function expanded(lists: readonly Ports[], remedy: string): number[] {
  const ports = new Set<number>();
  const leftOut = new Set<string>();
  for (const [first, last] of lists.flat().toSorted((a, b) => (a[1] - a[0]) - (b[1] - b[0]))) {
    if (first === last && ports.has(first)) continue;
    if (ports.size + last - first >= MAX_PORTS) leftOut.add(first === last ? `${first}` : `${first}-${last}`);
    else for (let port = first; port <= last; port++) ports.add(port);
  }
  if (leftOut.size > 0) {
    const shown = [...leftOut].slice(0, 5).join(", ");
    say(`--isolate opens ${MAX_PORTS} ports at most, so it leaves out ${shown}; ${remedy}`);
  }
  return [...ports];
}
