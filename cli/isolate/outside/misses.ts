// What the command tried that made no record, and what could not be seen at all.

import { parseAddress } from "../../../core/policy/address.ts";
import { authority } from "../../../core/policy/target.ts";
import type { Orders, Programs } from "../orders.ts";
import type { HelperLink } from "./helper_link.ts";
import type { InnerNetwork } from "./network.ts";
import { hostPorts } from "./ports.ts";

const PACKAGES = { nft: "nftables", ip: "iproute2", setpriv: "util-linux" };

export interface Misses {
  lookups: Iterable<string>;
  /** Names whose SRV or TXT records were asked for, and refused. */
  refusedLookups: ReadonlySet<string>;
  udp: string[];
  /** Where nothing listened inside, and something does on the host. */
  hostPorts: number[];
  isCaptured: boolean;
  blindSpots: string[];
}

type Capture = ReturnType<Orders["capture"]> & { programs: Programs };

export async function missesOf(
  helper: HelperLink,
  capture: Capture & { network: InnerNetwork; published: readonly number[] },
): Promise<Misses> {
  const { network: { names, refusedLookups }, programs, families, published } = capture;
  const isCaptured = families.length > 0;
  const blindSpots = [
    ...whatWasNotCaptured(capture),
    ...names.isExhausted ? ["the command looked up so many names that some got no address"] : [],
  ];
  const misses: Misses = { lookups: names.all(), refusedLookups, udp: [], hostPorts: [], isCaptured, blindSpots };
  if (!isCaptured) return misses;
  try {
    const { udp, closedPorts } = await helper.ask("listMisses", programs);
    // On a busy host the list is long.
    const onHost = closedPorts.length > 0 ? hostPorts() : new Set();
    misses.hostPorts = [...new Set(closedPorts)].filter((port) => onHost.has(port) && !published.includes(port));
    misses.udp = udp.map(({ address, port }) =>
      authority({ host: names.nameOf(address) ?? parseAddress(address)!.text, port: Number(port) })
    );
  } catch {
    blindSpots.push("where UDP was aimed could not be read");
  }
  return misses;
}

function whatWasNotCaptured({ programs, families, problem }: Capture): string[] {
  const unseen = families.length > 0
    ? "connections to IPv6 addresses failed unseen"
    : "connections to bare addresses, or to ports that no rule names, failed unseen";
  const missing = Object.entries(PACKAGES).flatMap(([name, from]) => programs[name as keyof Programs] ? [] : [from]);
  if (problem) return [`${unseen}; that takes a kernel with nf_tables and nft_nat loaded (${problem})`];
  return families.length > 0 ? [] : [`${unseen}; to see them, install ${missing.join(" and ")}`];
}
