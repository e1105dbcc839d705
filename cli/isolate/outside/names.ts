// The addresses that stand for names inside. None is ever dialled: a connection to one is judged as its name.

import { ProxyError } from "../../../core/errors.ts";
import { type Address, addressFromBits, parseAddress } from "../../../core/policy/address.ts";
import type { Target } from "../../../core/policy/target.ts";

/** Programs with an SSRF filter take it for public. It is a part of a US military block that serves nothing. */
export const PUBLIC_BLOCK: Address = parseAddress("29.240.0.0")!;
/** Without capture, only loopback can be listened on. */
export const LOOPBACK_BLOCK: Address = parseAddress("127.128.0.0")!;
/** Each block is a /14. */
const BLOCK_BITS = 18n;

export function isInBlock(address: Address | undefined, block: Address): boolean {
  return address?.family === 4 && address.bits >> BLOCK_BITS === block.bits >> BLOCK_BITS;
}

export function standsForNoName(): ProxyError {
  return new ProxyError("destination_ip_prohibited", `${PUBLIC_BLOCK.text}/14 is kept for the names of --isolate`, {
    detail: "no flag allows that",
    found: { rule: "guard (stands for a name)" },
  });
}

export class Names {
  readonly #block: Address;
  readonly #addresses = new Map<string, string>();
  readonly #names = new Map<string, string>();
  /** A name has found no address left for it. */
  isExhausted = false;

  constructor(block: Address) {
    this.#block = block;
  }

  all(): Iterable<string> {
    return this.#addresses.keys();
  }

  /** The name keeps it for the run. */
  addressOf(name: string): string | undefined {
    const known = this.#addresses.get(name);
    if (known) return known;
    // Some programs take an address that ends in 0 or 255 for a network's.
    const count = BigInt(this.#names.size);
    const offset = count / 254n * 256n + count % 254n + 1n;
    if (offset >> BLOCK_BITS) return void (this.isExhausted = true);
    const address = addressFromBits(4, this.#block.bits + offset);
    this.#addresses.set(name, address);
    this.#names.set(address, name);
    return address;
  }

  nameOf(address: string): string | undefined {
    return this.#names.get(address);
  }

  meantBy(target: Target): Target {
    const host = target.address && this.#names.get(target.host);
    if (!host && isInBlock(target.address, PUBLIC_BLOCK)) throw standsForNoName();
    return host ? { host, address: undefined, port: target.port } : target;
  }
}
