// The rules for nftables. Versions differ in which types they let a rule mix, so these mix none: maps do that work.

import { CAPTURE_PORTS, type Family, listenerAddress, OWN_ADDRESSES, PORTS_PER_LISTENER } from "../redirect.ts";

export const MAX_DESTINATIONS = 65_535;
/** Of UDP targets and of closed ports, no more than this are noted. */
const MAX_MISSES = 1024;

export const FAMILIES = {
  4: { ip: "ip", type: "ipv4_addr", inside: `{ 127.0.0.0/8, ${OWN_ADDRESSES[4]} }`, loopback: "127.0.0.1" },
  6: { ip: "ip6", type: "ipv6_addr", inside: `{ ::1, ${OWN_ADDRESSES[6]} }`, loopback: "[::1]" },
};

export function rulesFor(family: Family): string {
  return `${countingTable(family)}\n${captureTable(family)}`;
}

/** A nat chain sees only the first packet of a connection. This table is apart so that listing it is quick. */
function countingTable(family: Family): string {
  const { ip, type, inside } = FAMILIES[family];
  return `table ${ip} counts {
    set listeners { type ${type} . inet_service; }
    set attempts { type ${type} . inet_service; size ${MAX_DESTINATIONS}; flags dynamic; }
    set udp_targets { type ${type} . inet_service; size ${MAX_MISSES}; flags dynamic; }
    set closed_ports { type inet_service; size ${MAX_MISSES}; flags dynamic; }
    chain attempt {
      tcp flags & (syn | ack) == syn counter add @attempts { ${ip} daddr . tcp dport counter }
    }
    chain first_packets {
      type nat hook output priority -110;
      ${ip} daddr . tcp dport @listeners goto attempt
      ${ip} daddr ${inside} return
      tcp dport != 53 goto attempt
    }
    chain refuse_the_rest {
      type filter hook output priority 0;
      ct status dnat accept
      tcp dport { ${CAPTURE_PORTS} } reject with tcp reset
      tcp flags & rst == rst tcp sequence 0 add @closed_ports { tcp sport }
      ${ip} daddr ${inside} accept
      ct state established,related accept
      meta l4proto udp add @udp_targets { ${ip} daddr . udp dport }
      reject
    }
  }`;
}

function captureTable(family: Family): string {
  const { ip, type, inside, loopback } = FAMILIES[family];
  const addresses = Array.from({ length: PORTS_PER_LISTENER }, (_, low) => `${low} : ${listenerAddress(family, low)}`);
  const ports = CAPTURE_PORTS.map((port, index) => `${index * PORTS_PER_LISTENER} : ${port}`);
  const lowMask = PORTS_PER_LISTENER - 1;
  return `table ${ip} capture {
    map low_bits { type inet_service : ${type}; elements = { ${addresses} } }
    chain redirect_all {
      type nat hook output priority -100;
      meta l4proto { tcp, udp } th dport 53 dnat to ${loopback}:53
      ${ip} daddr ${inside} return
      dnat to tcp dport & ${lowMask} map @low_bits : tcp dport & ${0xffff - lowMask} map { ${ports} }
    }
    chain show_destination {
      type nat hook postrouting priority 100;
      ct status dnat tcp dport { ${CAPTURE_PORTS} } snat to ct original ${ip} daddr
    }
  }`;
}
