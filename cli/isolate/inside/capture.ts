// Has the kernel send every TCP connection to one listener. JavaScript cannot ask for SO_ORIGINAL_DST, so the rules
// write the destination where it can look: its address becomes the peer's, and its port a part of the local address.

import { execFileSync } from "node:child_process";
import { existsSync, readFileSync } from "node:fs";
import { messageOf } from "../../../core/errors.ts";
import { CAPTURE_PORTS, type Endpoint, type Family, type Orders, OWN_ADDRESS, type Programs } from "../orders.ts";

/** Of each kind of miss, no more than this are noted. */
const MAX_MISSES = 1024;
const TIMEOUT_MS = 10_000;

const FAMILIES = {
  4: {
    ip: "ip",
    type: "ipv4_addr",
    inside: `{ 127.0.0.0/8, ${OWN_ADDRESS} }`,
    loopback: "127.0.0.1",
    // 127.64.PORT
    listener: `@th,0,32 & 0xffff | 0x7f400000`,
    // From a loopback address, a port that was just closed can be used again at once.
    route: ["route", "add", "default", "dev", "lo", "src", "127.0.0.1"],
  },
  6: {
    ip: "ip6",
    type: "ipv6_addr",
    inside: "::1",
    loopback: "[::1]",
    // 100:PORT::, in the block that is meant to be discarded
    listener: `@th,0,128 & 0xffff${"0".repeat(24)} | 0x100${"0".repeat(28)}`,
    route: ["-6", "route", "add", "local", "::/0", "dev", "lo"],
  },
};

function rulesFor(family: Family): string {
  const { ip, type, inside, loopback, listener } = FAMILIES[family];
  return `table ${ip} underpass {
    set udp_targets { type ${type} . inet_service; size ${MAX_MISSES}; flags dynamic; }
    set closed_ports { type inet_service; size ${MAX_MISSES}; flags dynamic; }
    chain capture {
      type nat hook output priority -100;
      meta l4proto { tcp, udp } th dport 53 dnat to ${loopback}:53
      ${ip} daddr ${inside} return
      meta l4proto tcp dnat to ${listener} : ${CAPTURE_PORTS[family]}
    }
    chain show_destination {
      type nat hook postrouting priority 100;
      ct status dnat tcp dport ${CAPTURE_PORTS[family]} snat to ct original ${ip} daddr
    }
    chain refuse_the_rest {
      type filter hook output priority 0;
      ct status dnat accept
      tcp dport { ${Object.values(CAPTURE_PORTS)} } reject with tcp reset
      tcp flags & rst == rst tcp sequence 0 add @closed_ports { tcp sport }
      ${ip} daddr ${inside} accept
      ct state established,related accept
      meta l4proto udp add @udp_targets { ${ip} daddr . udp dport }
      reject
    }
  }`;
}

export function capture({ nft, ip, setpriv }: Programs): ReturnType<Orders["capture"]> {
  const families: Family[] = [];
  // Without it the helper is given no right to do this, as the command would have that too.
  if (!setpriv) return { families };
  try {
    // Without an address besides loopback, a resolver that is given AI_ADDRCONFIG may ask for nothing.
    if (ip) execute(ip, ["address", "add", `${OWN_ADDRESS}/32`, "dev", "lo"]);
    if (!ip || !nft) return { families };
    for (const family of hasIpv6() ? [4, 6] as const : [4] as const) {
      execute(nft, [rulesFor(family)]);
      execute(ip, FAMILIES[family].route);
      families.push(family);
    }
    return { families };
  } catch (error) {
    return { families, problem: messageOf(error) };
  }
}

export function listMisses({ nft }: Programs): ReturnType<Orders["listMisses"]> {
  const { nftables } = JSON.parse(execute(nft!, ["--json", "list", "ruleset"]));
  const elementsOf = <T>(name: string): T[] =>
    (nftables as { set?: { name: string; elem?: T[] } }[]).flatMap(({ set }) => set?.name === name && set.elem || []);
  return {
    udp: elementsOf<{ concat: [string, number] }>("udp_targets")
      .map(({ concat: [address, port] }): Endpoint => ({ address, port })),
    closedPorts: elementsOf<number>("closed_ports"),
  };
}

function hasIpv6(): boolean {
  return existsSync("/proc/net/if_inet6") && readFileSync("/proc/net/if_inet6", "utf8") !== "";
}

/** A failure is thrown in the program's own words. */
function execute(program: string, args: string[]): string {
  try {
    return execFileSync(program, args, { encoding: "utf8", stdio: ["ignore", "pipe", "pipe"], timeout: TIMEOUT_MS });
  } catch (error) {
    const [said] = String((error as { stderr?: string }).stderr || messageOf(error)).split("\n");
    throw new Error(`${program} said: ${said}`);
  }
}
