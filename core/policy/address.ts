import ipaddr from "ipaddr.js";

/** An IP address in its one canonical form. An IPv4-mapped IPv6 address is the IPv4 address. */
export interface Address {
  readonly family: 4 | 6;
  readonly bits: bigint;
  readonly text: string;
}

export interface Range {
  readonly address: Address;
  readonly prefixLength: number;
}

const DOTTED_QUAD = /^(0|[1-9]\d{0,2})\.(0|[1-9]\d{0,2})\.(0|[1-9]\d{0,2})\.(0|[1-9]\d{0,2})$/;

/** Reads dotted-quad IPv4, or IPv6 without brackets or zone. */
export function parseAddress(text: string): Address | undefined {
  const quad = DOTTED_QUAD.exec(text);
  if (quad) {
    const [a, b, c, d] = [Number(quad[1]), Number(quad[2]), Number(quad[3]), Number(quad[4])];
    return (a | b | c | d) > 255 ? undefined : { family: 4, bits: BigInt(a * 2 ** 24 + (b << 16 | c << 8 | d)), text };
  }
  if (!text.includes(":") || !/^[\da-f:.]{2,45}$/i.test(text)) return undefined;
  try {
    // The URL parser goes first because it is the stricter: ipaddr.js reads "::1.2.3.4" as "::ffff:1.2.3.4".
    return addressFromBytes(ipaddr.IPv6.parse(new URL(`http://[${text}]`).hostname.slice(1, -1)).toByteArray());
  } catch {
    return undefined;
  }
}

/** From 4 or 16 bytes. */
export function addressFromBytes(bytes: Iterable<number>): Address {
  let ip = ipaddr.fromByteArray([...bytes]);
  if (ip instanceof ipaddr.IPv6 && ip.isIPv4MappedAddress()) ip = ip.toIPv4Address();
  const bits = ip.toByteArray().reduce((value, byte) => value << 8n | BigInt(byte), 0n);
  return ip instanceof ipaddr.IPv6
    ? { family: 6, bits, text: ip.toRFC5952String() }
    : { family: 4, bits, text: ip.toString() };
}

/** As text, and in the family that is asked for. */
export function addressFromBits(family: 4 | 6, bits: bigint): string {
  const length = family === 4 ? 4 : 16;
  return ipaddr.fromByteArray(Array.from({ length }, (_, i) => Number(bits >> BigInt(8 * (length - 1 - i)) & 0xffn)))
    .toString();
}

export function addressBytes(address: Address): number[] {
  return ipaddr.parse(address.text).toByteArray();
}

/** An address as a runtime reports a peer's or an interface's, which may end in a zone. */
export function parseLocalAddress(text: string): Address | undefined {
  const zone = text.indexOf("%");
  return parseAddress(zone < 0 ? text : text.slice(0, zone));
}

/** Reads a CIDR range, or an address as the range of itself. */
export function parseRange(text: string): Range | undefined {
  const [, written, length] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const address = parseAddress(written ?? "");
  if (!address) return undefined;
  const mappedBits = address.family === 4 && written.includes(":") ? 96 : 0;
  const prefixLength = length === undefined ? widthOf(address) : Number(length) - mappedBits;
  return prefixLength >= 0 && prefixLength <= widthOf(address) ? { address, prefixLength } : undefined;
}

export function widthOf(address: Address): number {
  return address.family === 4 ? 32 : 128;
}

export function isLoopback({ family, bits }: Address): boolean {
  return family === 4 ? bits >> 24n === 127n : bits === 1n;
}

export function isUnspecified(address: Address): boolean {
  return address.bits === 0n;
}

/** The IPv4 address that traffic to an IPv6 address ends up at, by NAT64, 6to4, Teredo or ISATAP. */
export function embeddedAddresses({ family, bits }: Address): Address[] {
  if (family === 4) return [];
  const found: bigint[] = [];
  if (bits >> 32n === 0x64ff9bn << 64n) found.push(bits);
  if (bits >> 112n === 0x2002n) found.push(bits >> 80n);
  if (bits >> 96n === 0x20010000n) found.push(bits >> 64n, ~bits);
  if ((bits >> 32n & 0xfcffffffn) === 0x5efen) found.push(bits);
  return found.map((low) => addressFromBytes([24n, 16n, 8n, 0n].map((shift) => Number(low >> shift & 0xffn))));
}
