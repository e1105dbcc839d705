// Reads what the kernel has counted of the command's connections.

import { existsSync, readFileSync } from "node:fs";
import { type Endpoint, STATES, tcpSockets } from "../../system/tcp_table.ts";
import type { Counts } from "../helper_protocol.ts";
import type { Family } from "../redirect.ts";
import { execute } from "./execute.ts";
import { FAMILIES } from "./ruleset.ts";

export interface Counting {
  nft?: string;
  families: Family[];
}

/** The parts of nft's JSON that are read here. */
type Pair = { concat: [address: string, port: number] };
type Counter = { counter?: { packets: number } };
type Listed = { set?: { name: string; elem?: unknown[] }; rule?: { expr: Counter[] } };

export function countAlso({ nft, families }: Counting, listeners: Endpoint[]): void {
  const commands = listeners.flatMap(({ address, port }) => {
    const family = address.includes(":") ? 6 : 4;
    return families.includes(family)
      ? `add element ${FAMILIES[family].ip} counts listeners { ${address} . ${port} }`
      : [];
  });
  if (commands.length > 0) execute(nft!, [commands.join("\n")]);
}

export function readCounts({ nft, families }: Counting): Counts {
  const listed = families.flatMap((family): Listed[] =>
    JSON.parse(execute(nft!, ["--json", "list", "table", FAMILIES[family].ip, "counts"])).nftables
  );
  const elementsOf = <T>(name: string): T[] => listed.flatMap(({ set }) => set?.name === name && set.elem as T[] || []);
  const endpointOf = ({ concat: [address, port] }: Pair): Endpoint => ({ address, port });
  return {
    total: listed.flatMap(({ rule }) => rule?.expr ?? []).reduce(
      (sum, { counter }) => sum + (counter?.packets ?? 0),
      0,
    ),
    attempts: elementsOf<{ elem: Required<Counter> & { val: Pair } }>("attempts")
      .map(({ elem }) => ({ ...endpointOf(elem.val), count: elem.counter.packets })),
    unseen: countUnseen(families),
    udp: elementsOf<Pair>("udp_targets").map(endpointOf),
    closedPorts: elementsOf<number>("closed_ports"),
  };
}

export async function countQueued(): Promise<number> {
  let count = 0;
  for await (const sockets of tcpSockets()) {
    for (const { state, queued } of sockets) {
      count += state === STATES.listening ? queued : Number(state === STATES.halfOpen);
    }
  }
  return count;
}

/** Without capture, a connection to a bare address finds no route, and one to a name's other ports is refused. */
function countUnseen(families: Family[]): number {
  const table6 = !families.includes(6) && existsSync("/proc/net/snmp6") ? readFileSync("/proc/net/snmp6", "utf8") : "";
  const unrouted6 = Number(/^Ip6OutNoRoutes\s+(\d+)/m.exec(table6)?.[1] ?? 0);
  if (families.includes(4)) return unrouted6;
  const table = readFileSync("/proc/net/snmp", "utf8").split("\n").map((line) => line.split(" "));
  const valueOf = (name: string): number => {
    const heading = table.findIndex((words) => words.includes(name));
    return Number(table[heading + 1][table[heading].indexOf(name)]);
  };
  return unrouted6 + valueOf("OutNoRoutes") + valueOf("AttemptFails");
}
