// JavaScript cannot ask for SO_ORIGINAL_DST, so the kernel writes a connection's destination where it can look. The
// address becomes the peer's. The port's low 12 bits go into the local address, and its high 4 choose the local port.

import type { Ends } from "../../core/network.ts";
import { type Address, parseLocalAddress } from "../../core/policy/address.ts";
import type { Endpoint } from "../system/tcp_table.ts";

export type Family = 4 | 6;

/** The ports that one listener serves. */
export const PORTS_PER_LISTENER = 4096;
/** IANA has reserved these for nothing, and the command cannot bind them. */
export const CAPTURE_PORTS: number[] = Array.from({ length: 2 ** 16 / PORTS_PER_LISTENER }, (_, index) => 225 + index);
/** The addresses inside that are not loopback: the dummies of RFC 7600 and RFC 9780, which no network carries. */
export const OWN_ADDRESSES = { 4: "192.0.0.8", 6: "100:0:0:1::8" };

/** For IPv6, it is in the block that is meant to be discarded. */
export function listenerAddress(family: Family, lowBits: number): string {
  return family === 4 ? `127.64.${lowBits >> 8}.${lowBits & 255}` : `100::${lowBits.toString(16)}`;
}

/** What the client dialled, given the ends of a connection that was accepted inside. */
export function dialledBy({ local, remote }: Ends): Endpoint {
  const listener = CAPTURE_PORTS.indexOf(local.port);
  if (listener < 0) return { address: addressIn(local).text, port: local.port };
  const port = listener * PORTS_PER_LISTENER + Number(addressIn(local).bits % BigInt(PORTS_PER_LISTENER));
  return { address: addressIn(remote).text, port };
}

/** One listener takes both families, and IPv4 is far quicker to parse in its own spelling. */
function addressIn({ address }: Endpoint): Address {
  return parseLocalAddress(address.replace(/^::ffff:(?=\d+\.)/, ""))!;
}
