import { badRequest } from "../errors.ts";
import { type Address, isLoopback, parseAddress } from "./address.ts";

/** A name or an address in canonical form: the only form that is matched, logged and dialled. */
export interface Host {
  /** A lower-case ASCII name without a trailing dot, or an address without brackets. */
  readonly host: string;
  /** Set if the host is an address. */
  readonly address?: Address;
}

export interface Target extends Host {
  readonly port: number;
}

const NAME = /^(?:[a-z\d_-]{1,63}\.)*[a-z\d_-]{1,63}$/;
const ENDS_IN_NUMBER = /(?:^|\.)(?:\d+|0x[\da-f]*)$/;

/** Reads `host:port` (RFC 9112 §3.2.3). The errors do not repeat the text, which may hold a password or a path. */
export function parseTarget(text: string, defaultPort?: number): Target {
  if (text.includes("@")) throw badRequest("the target must not have a login in it");
  const colon = text.lastIndexOf(":");
  const hasPort = colon > text.lastIndexOf("]");
  const portText = hasPort ? text.slice(colon + 1) : "";
  const port = portText ? parsePort(portText) : defaultPort;
  if (!port) throw badRequest("the target must be host:port, with a port from 1 to 65535");
  const host = parseHost(hasPort ? text.slice(0, colon) : text);
  if (!host) throw badRequest("the target's host is not a name, an IPv4 address or an IPv6 address in brackets");
  return { host: host.host, address: host.address, port };
}

export function parsePort(text: string): number | undefined {
  return /^\d{1,5}$/.test(text) && Number(text) <= 65535 ? Number(text) : undefined;
}

export function parseHost(text: string): Host | undefined {
  if (text.length > 1024) return undefined;
  if (text.startsWith("[")) {
    return text.endsWith("]") && text.includes(":") ? literal(text.slice(1, -1)) : undefined;
  }
  if (!/^[\w.\u0080-\uffff-]+$/.test(text)) return undefined;
  const ascii = /^[\w.-]+$/.test(text) ? text.toLowerCase() : viaUrl(text);
  const name = ascii.endsWith(".") ? ascii.slice(0, -1) : ascii;
  // Resolvers take 127.1, 2130706433 and 0x7f.0.0.1 for addresses, so these must never pass as names.
  if (ENDS_IN_NUMBER.test(name)) return literal(name) ?? literal(viaUrl(name));
  return name.length <= 253 && NAME.test(name) ? { host: name } : undefined;
}

function literal(text: string): Host | undefined {
  const address = parseAddress(text);
  return address && { host: address.text, address };
}

/** The URL standard knows IDNA and every spelling of IPv4. */
function viaUrl(host: string): string {
  try {
    return new URL(`http://${host}`).hostname;
  } catch {
    return "";
  }
}

/** Whether a host is loopback by its spelling alone (RFC 6761 §6.3). */
export function isLoopbackHost({ host, address }: Host): boolean {
  return address ? isLoopback(address) : host === "localhost" || host.endsWith(".localhost");
}

/** `host:port`, with brackets around IPv6. */
export function authority({ host, port }: { host: string; port: number }): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}
