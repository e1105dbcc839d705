import { messageOf, usageError } from "../errors.ts";
import { quote } from "../text.ts";
import { parseRange, type Range } from "./address.ts";
import { authority, parseHost, parsePort, parseTarget } from "./target.ts";

export type Ports = readonly (readonly [first: number, last: number])[];

/** `HOST[:PORTS]`. With neither `range` nor `name`, the host is `*`. */
export interface Rule {
  readonly text: string;
  readonly range?: Range;
  readonly name?: string;
  /** Which names a name rule matches: `a.example`, `*.example` or `.example`. */
  readonly scope?: "exact" | "subdomains" | "both";
  readonly ports?: Ports;
  readonly file?: string;
  readonly line?: number;
}

export const EVERY_PORT: Ports = [[1, 65535]];
export const LOOPBACK_RULES: readonly string[] = [".localhost", "127.0.0.0/8", "::1"];

export function hasPort(ports: Ports, port: number): boolean {
  return ports.some(([first, last]) => first <= port && port <= last);
}

export function parsePorts(text: string): Ports {
  if (text.trim() === "*") return EVERY_PORT;
  return text.split(",").map((part) => {
    const bounds = part.split("-").map((bound) => parsePort(bound.trim()));
    const first = bounds[0];
    const last = bounds.at(-1);
    if (bounds.length > 2 || !first || !last || first > last) {
      throw usageError(`${quote(text)} is not a list of ports like 443, 80,443, 8000-8999 or *`);
    }
    return [first, last];
  });
}

/** Reads one rule, or several with commas between them. */
export function parseRules(text: string): Rule[] {
  return splitRules(text).map(parseRule);
}

/** A comma before a number continues a list of ports. */
export function splitRules(text: string): string[] {
  return text.includes(",") ? text.split(/,(?! ?\d+(?:-\d+)?(?:,|$))/).map((part) => part.trim()) : [text.trim()];
}

export function parseRule(text: string): Rule {
  if (text === "*") return { text, ports: undefined };
  if (text.length > 1024) throw usageError(`${quote(text)} is too long for a rule`);
  if (text.includes("://")) return { ...parseRule(fromUrl(text)), text };
  const [host, portsText] = splitPorts(text);
  const ports = portsText === undefined ? undefined : parsePorts(portsText);
  if (host === "*") return { text, ports };
  const range = parseRange(host);
  if (range) return { text, range, ports };

  const scope = host.startsWith("*.") ? "subdomains" : host.startsWith(".") ? "both" : "exact";
  const written = scope === "exact" ? host : host.slice(host.indexOf(".") + 1);
  const parsed = parseHost(written);
  if (parsed && !parsed.address) return { text, name: parsed.host, scope, ports };
  throw usageError(`${quote(text)} ${whyNoHost(written)}`);
}

function splitPorts(text: string): [host: string, ports?: string] {
  const bracketed = /^\[([^\]]*:[^\]]*)\](\/\d+)?(?::(.*))?$/.exec(text);
  if (bracketed) return [bracketed[1] + (bracketed[2] ?? ""), bracketed[3]];
  const parts = text.split(":");
  return parts.length === 2 ? [parts[0], parts[1]] : [text];
}

function whyNoHost(host: string): string {
  if (host.includes("*")) return 'has a wildcard in the middle; only a leading "*." is supported';
  if (/^[\d./]+$/.test(host)) return "is not an IPv4 address or range like 10.0.0.1 or 10.0.0.0/8";
  if (host.includes(":")) return "is not an IPv6 address or range; with ports, write it like [fd00::/8]:443";
  if (host.includes("/")) return "has a path, but a proxy sees only the host and port";
  return "is not a rule like a.example, *.example, .example:443 or 10.0.0.0/8";
}

function fromUrl(text: string): string {
  const [, scheme, wildcard, host, path] = /^(https?|wss?):\/\/(\*?\.)?([^/?#]*)(.*)$/is.exec(text) ?? [];
  if (!scheme) throw usageError(`${quote(text)} is not an http or https URL; write the rule as HOST:PORT`);
  if (path !== "" && path !== "/") {
    throw usageError(`${quote(text)} has a path, but a proxy sees only the host and port; leave the path out`);
  }
  try {
    return (wildcard ?? "") + authority(parseTarget(host, /^(?:https|wss)$/i.test(scheme) ? 443 : 80));
  } catch (error) {
    throw usageError(`${quote(text)}: ${messageOf(error)}`);
  }
}
