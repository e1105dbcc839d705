// Names, with node:dns on every runtime: it is the only API that all three share, hosts file included.

import { lookup, Resolver } from "node:dns/promises";
import { ProxyError } from "../core/errors.ts";
import type { Network } from "../core/network.ts";
import { codeOf } from "./errors.ts";

/** The system's lookups cannot be cancelled, so those that outlive their requests need a bound of their own. */
const MAX_SYSTEM_LOOKUPS = 1024;
/** How long one family's answer waits for the other's (RFC 8305 §3). */
const RESOLUTION_DELAY_MS = 50;

let systemLookups = 0;

export const resolve: Network["resolve"] = async (name, { servers, signal }) => {
  try {
    return await (servers ? askServers(name, servers, signal) : askSystem(name));
  } catch (cause) {
    if (cause instanceof ProxyError) throw cause;
    const code = codeOf(cause);
    if (code === "ETIMEOUT") throw new ProxyError("dns_timeout", "the DNS server did not answer", { cause });
    throw new ProxyError("dns_error", code === "ENOTFOUND" ? "no such name" : `the resolver said ${code}`, { cause });
  }
};

async function askSystem(name: string): Promise<string[]> {
  if (systemLookups === MAX_SYSTEM_LOOKUPS) throw new ProxyError("dns_error", "too many lookups are pending");
  systemLookups++;
  try {
    return (await lookup(name, { all: true })).map(({ address }) => address);
  } finally {
    systemLookups--;
  }
}

/** Each lookup has its own resolver, because cancelling is all or nothing. */
async function askServers(name: string, servers: readonly string[], signal: AbortSignal): Promise<string[]> {
  const resolver = new Resolver({ timeout: 2000, tries: 3 });
  resolver.setServers([...servers]);
  const cancel = (): void => resolver.cancel();
  signal.addEventListener("abort", cancel);
  const found: string[][] = [[], []];
  // The dot keeps a resolver from trying the machine's search domains.
  const queries = [resolver.resolve6(`${name}.`), resolver.resolve4(`${name}.`)].map(async (query, index) => {
    found[index] = await query;
    if (found[index].length === 0) throw new ProxyError("dns_error", "no such name");
  });
  let timer: ReturnType<typeof setTimeout> | undefined;
  try {
    await Promise.any(queries).catch(() => queries[1]);
    await Promise.race([
      Promise.allSettled(queries),
      new Promise((done) => timer = setTimeout(done, RESOLUTION_DELAY_MS)),
    ]);
    return found.flat();
  } finally {
    clearTimeout(timer);
    signal.removeEventListener("abort", cancel);
    cancel();
  }
}
