import { type Address, type Range, widthOf } from "./address.ts";

interface Level<T> {
  readonly prefixLength: number;
  readonly shift: bigint;
  readonly byPrefix: Map<bigint | string, T[]>;
}

/** Values filed under CIDR ranges. A lookup costs one probe for each prefix length in use, however many ranges. */
export class RangeMap<T> {
  readonly #levels: Record<4 | 6, Level<T>[]> = { 4: [], 6: [] };

  add({ address, prefixLength }: Range, value: T): this {
    const levels = this.#levels[address.family];
    let level = levels.find((candidate) => candidate.prefixLength === prefixLength);
    if (!level) {
      level = { prefixLength, shift: BigInt(widthOf(address) - prefixLength), byPrefix: new Map() };
      levels.push(level);
      levels.sort((a, b) => b.prefixLength - a.prefixLength);
    }
    addTo(level.byPrefix, keyOf(address, level), value);
    return this;
  }

  /** The value of the narrowest range that holds `address` and that `accept` agrees to. */
  find(address: Address, accept: (value: T) => boolean = () => true): T | undefined {
    for (const level of this.#levels[address.family]) {
      const found = level.byPrefix.get(keyOf(address, level))?.find(accept);
      if (found !== undefined) return found;
    }
    return undefined;
  }
}

/** V8 hashes only the low 64 bits of a bigint, so IPv6 addresses that end alike would share one bucket. */
function keyOf(address: Address, level: Level<unknown>): bigint | string {
  const prefix = address.bits >> level.shift;
  return level.prefixLength > 64 ? prefix.toString(32) : prefix;
}

function addTo<Key, T>(map: Map<Key, T[]>, key: Key, value: T): void {
  const values = map.get(key);
  if (values) values.push(value);
  else map.set(key, [value]);
}

export function rangeSet(ranges: readonly Range[]): RangeMap<true> {
  return ranges.reduce((set, range) => set.add(range, true), new RangeMap<true>());
}
