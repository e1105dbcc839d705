// The functions that a PAC script may call: Netscape's, and Microsoft's for IPv6.

/** What the sandbox is told for one run. */
export interface Facts {
  /** The names that have been looked up so far. */
  names: [name: string, addresses: string[]][];
  ownAddresses: string[];
}

interface Controls {
  begin(facts: Facts): void;
  /** The name that this run has needed and not had, or "". */
  wanted(): string;
  checked(answer: unknown): string;
}

/**
 * This runs inside QuickJS, from its source text, so it may use nothing from outside itself. A lookup cannot be
 * waited for there, so a run that needs one ends, and is repeated with the answer.
 */
export function defineHelpers(): Controls {
  const DAYS = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];
  const MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"];
  let facts: Facts;
  let wanted: string | undefined;

  function ipv4(text: string): bigint | undefined {
    const parts = /^(\d{1,3})\.(\d{1,3})\.(\d{1,3})\.(\d{1,3})$/.exec(text)?.slice(1).map(Number);
    return parts?.every((part) => part < 256) ? BigInt(parts.reduce((sum, part) => sum * 256 + part)) : undefined;
  }

  function ipv6(text: string): bigint | undefined {
    const hex = text.replace(
      /\d+\.\d+\.\d+\.\d+$/,
      (end) => ipv4(end)?.toString(16).padStart(8, "0").replace(/..../, "$&:") ?? "?",
    );
    const [head, tail, excess] = hex.split("::").map((half) => half ? half.split(":") : []);
    const groups = tail ? [...head, ...Array(Math.max(1, 8 - head.length - tail.length)).fill("0"), ...tail] : head;
    if (excess || groups.length !== 8 || !groups.every((group) => /^[\da-f]{1,4}$/i.test(group))) return undefined;
    return BigInt(`0x${groups.map((group) => group.padStart(4, "0")).join("")}`);
  }

  function addressesOf(host: unknown): string[] {
    const name = String(host ?? "");
    if (name === "") return [];
    if ((ipv4(name) ?? ipv6(name)) !== undefined) return [name];
    const known = facts.names.find(([candidate]) => candidate === name);
    if (known) return known[1];
    wanted ??= name;
    throw new Error("the lookup is under way");
  }

  function firstIpv4(addresses: string[]): string | null {
    return addresses.find((address) => ipv4(address) !== undefined) ?? null;
  }

  /** Splits "GMT" off the arguments, and gives a date whose UTC fields are those of the time that is meant. */
  function withClock(given: unknown[]): [values: unknown[], now: Date] {
    const now = new Date();
    if (given.at(-1) === "GMT") return [given.slice(0, -1), now];
    return [given, new Date(now.getTime() - now.getTimezoneOffset() * 60_000)];
  }

  /** A range whose end comes before its start goes round. */
  function isWithin(value: number, from: number, to: number): boolean {
    return from <= to ? from <= value && value <= to : value >= from || value <= to;
  }

  const helpers = {
    alert() {},
    isPlainHostName: (host: string) => !/[.:]/.test(host),
    dnsDomainIs: (host: string, domain: string) => String(host).endsWith(domain),
    localHostOrDomainIs: (host: string, full: string) => `${full}.`.startsWith(`${host}.`),
    dnsDomainLevels: (host: string) => String(host).split(".").length - 1,
    // As in browsers, every other character means what it does in a regular expression.
    shExpMatch: (text: string, pattern: string) =>
      new RegExp(`^${String(pattern).replaceAll(".", "\\.").replaceAll("*", ".*").replaceAll("?", ".")}$`).test(text),
    dnsResolve: (host: string) => firstIpv4(addressesOf(host)),
    isResolvable: (host: string) => firstIpv4(addressesOf(host)) !== null,
    myIpAddress: () => firstIpv4(facts.ownAddresses) ?? "127.0.0.1",
    convert_addr: (address: string) => Number(ipv4(address) ?? 0) | 0,
    isInNet(host: string, network: string, maskText: string) {
      const [base, mask] = [ipv4(network), ipv4(maskText)];
      if (base === undefined || mask === undefined) return false;
      const address = ipv4(firstIpv4(addressesOf(host)) ?? "");
      return address !== undefined && (address & mask) === (base & mask);
    },
    weekdayRange(...given: unknown[]) {
      const [names, now] = withClock(given);
      const [from = -1, to = from] = names.map((name) => DAYS.indexOf(String(name)));
      return from >= 0 && to >= 0 && isWithin(now.getUTCDay(), from, to);
    },
    timeRange(...given: unknown[]) {
      const [values, now] = withClock(given);
      const length = Math.ceil(values.length / 2);
      const count = (parts: unknown[]): number =>
        parts.slice(0, length).reduce((sum: number, part) => sum * 60 + Number(part), 0);
      const time = count([now.getUTCHours(), now.getUTCMinutes(), now.getUTCSeconds()]);
      return length > 0 && isWithin(time, count(values), count(values.slice(-length)));
    },
    dateRange(...given: unknown[]) {
      const [values, now] = withClock(given);
      // Each is a day, a month or a year, weighted so that dates can be compared by their sums.
      const parts = values.map((value) => {
        const month = MONTHS.indexOf(String(value));
        if (month >= 0) return { weight: 100, value: month, today: now.getUTCMonth() };
        const isDay = Number(value) < 32;
        return {
          weight: isDay ? 1 : 10_000,
          value: Number(value),
          today: isDay ? now.getUTCDate() : now.getUTCFullYear(),
        };
      });
      const length = new Set(parts.map(({ weight }) => weight)).size;
      const sum = (some: typeof parts, key: "value" | "today"): number =>
        some.reduce((total, part) => total + part.weight * part[key], 0);
      const [start, end] = [parts.slice(0, length), parts.slice(-length)];
      return length > 0 && isWithin(sum(start, "today"), sum(start, "value"), sum(end, "value"));
    },
    getClientVersion: () => "1.0",
    dnsResolveEx: (host: string) => addressesOf(host).join(";"),
    isResolvableEx: (host: string) => addressesOf(host).length > 0,
    myIpAddressEx: () => facts.ownAddresses.join(";"),
    isInNetEx: (hosts: string, ranges: string) =>
      String(ranges).split(";").some((range) => {
        const [, network = "", length] = /^(.*)\/(\d+)$/.exec(range.trim()) ?? [];
        const [read, bits] = network.includes(":") ? [ipv6, 128] : [ipv4, 32];
        if (read(network) === undefined || Number(length) > bits) return false;
        const shift = BigInt(bits - Number(length));
        return String(hosts).split(";").flatMap(addressesOf).map(read)
          .some((address) => address !== undefined && address >> shift === read(network)! >> shift);
      }),
    sortIpAddressList(list: string) {
      // IPv6 comes first.
      const rank = (address: string): bigint | undefined =>
        ipv6(address) ?? (ipv4(address) === undefined ? undefined : ipv4(address)! + 2n ** 128n);
      const addresses = String(list).split(";").map((address) => address.trim()).filter(Boolean);
      if (addresses.length === 0 || addresses.some((address) => rank(address) === undefined)) return false;
      return addresses.sort((a, b) => Number(rank(a)! - rank(b)!)).join(";");
    },
  };
  Object.assign(globalThis, helpers);

  return {
    begin: (given) => void ([facts, wanted] = [given, undefined]),
    wanted: () => wanted ?? "",
    checked(answer) {
      if (typeof answer !== "string") throw new TypeError(`it answered ${String(answer)}, which is no string`);
      return answer;
    },
  };
}
