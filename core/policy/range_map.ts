import type { Address, Range } from "./address.ts";

type Key = number | bigint | string;

interface Level<T> {
  readonly prefixLength: number;
  readonly byPrefix: Map<Key, T[]>;
}

/** Values filed under CIDR ranges. A lookup costs one probe for each prefix length in use, however many ranges. */
export class RangeMap<T> {
  readonly #levels: Record<4 | 6, Level<T>[]> = { 4: [], 6: [] };

  add({ address, prefixLength }: Range, value: T): this {
    const levels = this.#levels[address.family];
    let level = levels.find((candidate) => candidate.prefixLength === prefixLength);
    if (!level) {
      level = { prefixLength, byPrefix: new Map() };
      levels.push(level);
      levels.sort((a, b) => b.prefixLength - a.prefixLength);
    }
    addTo(level.byPrefix, keyOf(bitsOf(address), prefixLength), value);
    return this;
  }

  /** The value of the narrowest range that holds `address` and that `accept` agrees to. */
  find(address: Address, accept: (value: T) => boolean = () => true): T | undefined {
    const bits = bitsOf(address);
    for (const { byPrefix, prefixLength } of this.#levels[address.family]) {
      const found = byPrefix.get(keyOf(bits, prefixLength))?.find(accept);
      if (found !== undefined) return found;
    }
    return undefined;
  }
}

/** IPv4 fits a number, with which a probe allocates nothing. */
function bitsOf({ family, bits }: Address): number | bigint {
  return family === 4 ? Number(bits) : bits;
}

function keyOf(bits: number | bigint, prefixLength: number): Key {
  if (typeof bits === "number") return prefixLength && bits >> 32 - prefixLength;
  const prefix = bits >> BigInt(128 - prefixLength);
  // V8 hashes only the low 64 bits of a bigint, so addresses that end alike would share one bucket.
  return prefixLength > 64 ? prefix.toString(32) : prefix;
}

function addTo<T>(map: Map<Key, T[]>, key: Key, value: T): void {
  const values = map.get(key);
  if (values) values.push(value);
  else map.set(key, [value]);
}

export function rangeSet(ranges: readonly Range[]): RangeMap<true> {
  return ranges.reduce((set, range) => set.add(range, true), new RangeMap<true>());
}
