import { type Address, embeddedAddresses } from "./address.ts";
import { addTo, RangeMap } from "./range_map.ts";
import { hasPort, type Ports, type Rule } from "./rule.ts";
import type { Target } from "./target.ts";

/** A list of rules, indexed so that a match costs one probe for each label or prefix length, however long the list. */
export class RuleSet {
  readonly #byName = new Map<string, Rule[]>();
  readonly #byRange = new RangeMap<Rule>();
  readonly #anyHost: Rule[] = [];
  readonly #defaultPorts: Ports;

  /** `defaultPorts` are what a rule without ports means. */
  constructor(rules: Iterable<Rule>, defaultPorts: Ports) {
    this.#defaultPorts = defaultPorts;
    for (const rule of rules) {
      if (rule.range) this.#byRange.add(rule.range, rule);
      else if (rule.name) addTo(this.#byName, rule.name, rule);
      else this.#anyHost.push(rule);
    }
  }

  *all(): Iterable<Rule> {
    for (const rules of this.#byName.values()) yield* rules;
    yield* this.#byRange.values();
    yield* this.#anyHost;
  }

  /** The most specific rule for a target as it is written: name rules match names, address rules match addresses. */
  match({ host, address, port }: Target): Rule | undefined {
    return (address ? this.matchAddress(address, port) : this.matchName(host, port)) ??
      this.#anyHost.find((rule) => this.#covers(rule, port));
  }

  matchAddress(address: Address, port: number): Rule | undefined {
    return this.#byRange.find(address, (rule) => this.#covers(rule, port));
  }

  /** Like `matchAddress`, also for an IPv4 address that is reached through this IPv6 one. */
  matchAnyForm(address: Address, port: number): Rule | undefined {
    return this.matchAddress(address, port) ??
      embeddedAddresses(address).map((inner) => this.matchAddress(inner, port)).find(Boolean);
  }

  matchName(name: string, port: number): Rule | undefined {
    let start = 0;
    do {
      const unfit = start === 0 ? "below" : "itself";
      const rule = this.#byName.get(name.slice(start))?.find((rule) =>
        rule.covers !== unfit && this.#covers(rule, port)
      );
      if (rule) return rule;
      start = name.indexOf(".", start) + 1;
    } while (start > 0);
    return undefined;
  }

  #covers(rule: Rule, port: number): boolean {
    return hasPort(rule.ports ?? this.#defaultPorts, port);
  }
}
