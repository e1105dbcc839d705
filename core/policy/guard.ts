import { type Address, embeddedAddresses, parseRange, type Range } from "./address.ts";
import { RangeMap, rangeSet } from "./range_map.ts";

/**
 * What is not public unicast: IANA's special-purpose registries for IPv4 and IPv6, and multicast. The few anycast
 * services inside the two "protocol assignment" blocks are refused with them, as they lead to the nearest gateway.
 */
const SPECIAL: Record<string, string[]> = {
  "unspecified": ["0.0.0.0/8", "::/128"],
  "loopback": ["127.0.0.0/8", "::1/128"],
  "private": ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7"],
  "carrier-grade NAT": ["100.64.0.0/10"],
  "link-local": ["169.254.0.0/16", "fe80::/10"],
  // Azure's host agent has a public address that only ever leads to the machine's own hypervisor.
  "cloud metadata": ["168.63.129.16/32"],
  "protocol assignment": ["192.0.0.0/24", "192.88.99.0/24", "2001::/23"],
  "documentation": ["192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24", "2001:db8::/32", "3fff::/20"],
  "benchmarking": ["198.18.0.0/15"],
  "multicast": ["224.0.0.0/4", "ff00::/8"],
  // In IPv6, everything outside 2000::/3.
  "reserved": ["240.0.0.0/4", "::/3", "4000::/2", "8000::/1"],
};

const special = new RangeMap<{ kind: string; prefixLength: number }>();
for (const [kind, ranges] of Object.entries(SPECIAL)) {
  for (const range of ranges.map((text) => parseRange(text)!)) {
    special.add(range, { kind, prefixLength: range.prefixLength });
  }
}

/** On an IPv6-only network every IPv4 site is reached through here, so only the embedded address counts. */
const NAT64 = parseRange("64:ff9b::/96")!;
const nat64 = rangeSet([NAT64]);

/** Why the guard refuses an address, such as "loopback", or `undefined` if it is public unicast. */
export function specialKind(address: Address): string | undefined {
  if (address.family === 4) return special.find(address)?.kind;
  const own = nat64.find(address) ? undefined : special.find(address)?.kind;
  return own ?? embeddedAddresses(address).map(specialKind).find(Boolean);
}

/** Whether a range holds no public address, so that naming it can only mean to reach a private one. */
export function isWhollySpecial(range: Range): boolean {
  if (nat64.find(range.address) || rangeSet([range]).find(NAT64.address)) return false;
  return special.find(range.address, ({ prefixLength }) => prefixLength <= range.prefixLength) !== undefined;
}
