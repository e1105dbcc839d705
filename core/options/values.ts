// Readers for the values of settings. Each takes a flag's text or the library's own type, and throws a usage error.

import { usageError } from "../errors.ts";
import type { Credentials } from "../http/basic.ts";
import { checkedField, type Field } from "../http/field_line.ts";
import { type Address, parseAddress, parseRange, type Range } from "../policy/address.ts";
import { parsePorts, type Ports } from "../policy/rule.ts";
import { authority, parseHost, parsePort } from "../policy/target.ts";
import { quote } from "../text.ts";
import type { TextFile } from "./types.ts";

/** Timers overflow at about 24.8 days. */
const MAX_DURATION_MS = 24 * 86_400_000;
const TIME_UNITS = new Map([["ms", 1], ["s", 1000], ["m", 60_000], ["h", 3_600_000], ["d", 86_400_000]]);

export interface Endpoint {
  address: Address;
  port: number;
}

export function isNot(value: unknown, expected: string): Error {
  const shown = typeof value === "string" ? quote(value) : typeof value === "number" ? String(value) : "the value";
  return usageError(`${shown} is not ${expected}`);
}

export function listOf(value: unknown): readonly unknown[] {
  return Array.isArray(value) ? value : [value];
}

export function text(value: unknown): string {
  if (typeof value !== "string") throw usageError("the value must be a string");
  return value;
}

export function url(value: unknown): string {
  return value instanceof URL ? value.href : text(value);
}

/** None may add a line, or say something else about where the request goes or ends. */
export function headerFields(value: unknown): Field[] {
  if (typeof value !== "object" || !value || Array.isArray(value)) {
    throw isNot(value, "a Headers or an object of strings");
  }
  return (value instanceof Headers ? [...value] : Object.entries(value)).map(([name, content]) => {
    if (/^(?:host|content-length|transfer-encoding|connection)$/i.test(name)) {
      throw usageError(`${name} is not yours to set`);
    }
    try {
      return checkedField(name, text(content));
    } catch {
      throw usageError(`${quote(name)} is no field name, or its value is not one line of Latin-1 text`);
    }
  });
}

function word(value: unknown): string {
  return typeof value === "number" ? String(value) : text(value).trim();
}

export function boolean(value: unknown): boolean {
  if (typeof value === "boolean") return value;
  if (/^(?:true|yes|on|1)$/i.test(word(value))) return true;
  if (/^(?:false|no|off|0)$/i.test(word(value))) return false;
  throw isNot(value, "true or false");
}

export function count(value: unknown): number {
  if (!/^[1-9]\d{0,8}$/.test(word(value))) throw isNot(value, "a whole number of 1 or more");
  return Number(value);
}

export function rate(value: unknown): number {
  if (!/^\d{1,9}(?:\.\d+)?$/.test(word(value)) || Number(value) === 0) throw isNot(value, "a number above 0");
  return Number(value);
}

export function duration(value: unknown): number {
  const [, amount, unit] = /^(\d+(?:\.\d+)?) ?([a-z]*)$/.exec(word(value)) ?? [];
  const needsNoUnit = typeof value === "number" || Number(amount) === 0;
  const ms = Number(amount) * (TIME_UNITS.get(unit) ?? (needsNoUnit && !unit ? 1 : NaN));
  if (!(ms <= MAX_DURATION_MS)) throw isNot(value, "a duration like 500ms, 10s or 5m, of 24d at most");
  return ms;
}

/** `10MB` counts in thousands and `10MiB` in 1024s. A small "b" would be bits, so it is refused. */
export function size(value: unknown): number {
  const [, amount, prefix, binary] = /^(\d+(?:\.\d+)?) ?(?:([kKmMgG])(i)?)?B?(?:\/s)?$/.exec(word(value)) ?? [];
  const bytes = Number(amount) * (binary ? 1024 : 1000) ** " kmg".indexOf(prefix?.toLowerCase() ?? " ");
  if (!(bytes >= 1)) throw isNot(value, "a size like 500kB, 10MB or 1GiB");
  return bytes;
}

export function ports(value: unknown): Ports {
  return listOf(value).flatMap((item) => parsePorts(word(item)));
}

export function address(value: unknown): Address {
  const parsed = parseAddress(word(value).replace(/^\[(.*)\]$/, "$1"));
  if (!parsed) throw isNot(value, "an IP address");
  return parsed;
}

export function ranges(value: unknown): Range[] {
  return word(value).split(",").map((part) => {
    const range = parseRange(part.trim());
    if (!range) throw isNot(part, "an address or a range like 10.0.0.0/8");
    return range;
  });
}

/** `[HOST:]PORT`. Without a host it is loopback, so that nothing is exposed by leaving something out. */
export function endpoint(value: unknown): Endpoint {
  const [, host = "localhost", portText] = /^(?:(\[.*\]|[^:]+):)?(\d+)$/.exec(word(value)) ?? [];
  const port = parsePort(portText ?? "");
  if (port === undefined) throw isNot(value, "a port or an address and port, like 3128, 0.0.0.0:3128 or [::1]:3128");
  return { address: address(host.toLowerCase() === "localhost" ? "127.0.0.1" : host), port };
}

export function dnsServers(value: unknown): string[] {
  return word(value).split(",").map((part) => {
    const server = /^(?:\[.*\]|[^:]+):[1-9]\d*$/.test(part) ? endpoint(part) : { address: address(part), port: 53 };
    return authority({ host: server.address.text, port: server.port });
  });
}

export function fixedAnswer(value: unknown): { name: string; addresses: Address[] } {
  const [, name, addresses] = /^([^=]+)=(.+)$/.exec(word(value)) ?? [];
  const host = parseHost(name ?? "");
  if (!host || host.address) throw isNot(value, "like a.example=192.0.2.1");
  return { name: host.host, addresses: addresses.split(",").map(address) };
}

export function credentials(value: unknown): Credentials {
  const [, username, password] = /^([^:]+):(.+)$/s.exec(text(value)) ?? [];
  if (!username) throw usageError("a login must be NAME:PASSWORD, and neither may be empty");
  return { username, password };
}

export function password(value: unknown): string {
  if (!text(value)) throw usageError("a password may not be empty");
  return text(value);
}

export function file(value: unknown): TextFile {
  const { name, text } = Object(value);
  if (typeof name !== "string" || typeof text !== "string") throw usageError("a file must be given as { name, text }");
  return { name, text };
}

export function pem(value: unknown, holds: "CERTIFICATE" | "PRIVATE KEY"): string {
  const { name, text } = typeof value === "string" ? { name: "the text", text: value } : file(value);
  // One file may hold both a certificate and its key, and Deno takes only what it asked for.
  const blocks = text.match(
    new RegExp(`-----BEGIN [A-Z\\d ]*${holds}-----(?:[^-]|-(?!----))*-----END [A-Z\\d ]+-----`, "g"),
  );
  if (!blocks) throw usageError(`${name} holds no ${holds.toLowerCase()} in PEM form`);
  if (/ENCRYPTED/.test(blocks[0].slice(0, 80))) {
    throw usageError(`${name} holds an encrypted key; decrypt it with: openssl pkey -in KEY -out NEW`);
  }
  return `${blocks.join("\n")}\n`;
}

export function hook<Hook>(value: unknown): Hook {
  if (typeof value !== "function") throw usageError("the value must be a function");
  return value as Hook;
}
