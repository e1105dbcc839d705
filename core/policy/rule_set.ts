import { type Address, embeddedAddresses } from "./address.ts";
import { hasPort, type Ports, type Rule } from "./rule.ts";
import { hashOfName, hashOfRange, prefixOf, type RuleList } from "./rule_list.ts";
import type { Target } from "./target.ts";

const ANY_HOST = hashOfName("", 0);
/** No connection has this port. It asks for a rule on whatever port. */
export const ANY_PORT = 0;

type Filter = (rule: Rule) => boolean;

/** Lists of rules taken together. A match costs one probe of each for each label or prefix length, however long they are. */
export class RuleSet {
  readonly #lists: readonly RuleList[];
  readonly #defaultPorts: Ports;
  readonly #prefixLengths: Record<4 | 6, number[]>;

  /** `defaultPorts` are what a rule without ports means. */
  constructor(lists: readonly RuleList[], defaultPorts: Ports) {
    const lengths = (family: 4 | 6): number[] =>
      [...new Set(lists.flatMap(({ prefixLengths }) => prefixLengths[family]))].sort((a, b) => b - a);
    this.#lists = lists;
    this.#defaultPorts = defaultPorts;
    this.#prefixLengths = { 4: lengths(4), 6: lengths(6) };
  }

  *all(): Iterable<Rule> {
    for (const list of this.#lists) yield* list;
  }

  /** The most specific rule for a target as it is written: name rules match names, address rules match addresses. */
  match({ host, address, port }: Target): Rule | undefined {
    return (address ? this.matchAddress(address, port) : this.matchName(host, port)) ??
      this.#find(ANY_HOST, port, ({ name, range }) => !name && !range);
  }

  matchAddress(address: Address, port: number, filter?: Filter): Rule | undefined {
    for (const length of this.#prefixLengths[address.family]) {
      const holds: Filter = ({ range }) =>
        range?.prefixLength === length && range.address.family === address.family &&
        prefixOf(range.address, length) === prefixOf(address, length);
      const rule = this.#find(hashOfRange(address, length), port, (rule) => holds(rule) && (filter?.(rule) ?? true));
      if (rule) return rule;
    }
    return undefined;
  }

  /** Like `matchAddress`, also for an IPv4 address that is reached through this IPv6 one. */
  matchAnyForm(address: Address, port: number): Rule | undefined {
    return this.matchAddress(address, port) ??
      embeddedAddresses(address).map((inner) => this.matchAddress(inner, port)).find(Boolean);
  }

  matchName(name: string, port: number, filter?: Filter): Rule | undefined {
    let start = 0;
    do {
      const unfit = start === 0 ? "subdomains" : "exact";
      const fits: Filter = (rule) =>
        rule.name === name.slice(start) && rule.scope !== unfit && (filter?.(rule) ?? true);
      const rule = this.#find(hashOfName(name, start), port, fits);
      if (rule) return rule;
      start = name.indexOf(".", start) + 1;
    } while (start > 0);
    return undefined;
  }

  #find(hash: number, port: number, fits: Filter): Rule | undefined {
    for (const list of this.#lists) {
      const rule = list.find(hash, (rule) => fits(rule) && this.#hasPort(rule, port));
      if (rule) return rule;
    }
    return undefined;
  }

  #hasPort(rule: Rule, port: number): boolean {
    return port === ANY_PORT || hasPort(rule.ports ?? this.#defaultPorts, port);
  }
}
