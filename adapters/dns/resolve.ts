import dgram from "node:dgram";
import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { ignore, isOwnShortage, ProxyError } from "../../core/errors.ts";
import type { Network } from "../../core/network.ts";
import { codeOf, dialError } from "../errors.ts";
import { isPermitted } from "../permissions.ts";
import { query } from "./query.ts";

/** A lookup can outlive its requests: the system's cannot be cancelled, and a slow family is still waited for. */
const MAX_LOOKUPS = 1024;
/** How long one family's answer waits for the other's (RFC 8305 §3). */
const RESOLUTION_DELAY_MS = 50;

type Options = Parameters<Network["resolve"]>[1];

let lookups = 0;

export const resolve: Network["resolve"] = async (name, options) => {
  if (lookups === MAX_LOOKUPS) throw new ProxyError("connection_limit_reached", "too many lookups are pending");
  lookups++;
  try {
    return await (options.servers ? askServers(name, options.servers, options) : askSystem(name));
  } catch (cause) {
    if (!isShortOfDescriptors(Object(cause).cause) && await canOpenSocket()) throw cause;
    throw new ProxyError("connection_limit_reached", "out of file descriptors", { cause });
  } finally {
    lookups--;
  }
};

/** A resolver that has no descriptor to ask with may say that there is no such name. */
async function canOpenSocket(): Promise<boolean> {
  if (!isPermitted({ name: "net" })) return true;
  const socket = dgram.createSocket("udp4");
  const failure = await once(socket.bind(0, "127.0.0.1"), "listening").then(ignore, (error) => error);
  socket.close();
  return !isShortOfDescriptors(failure);
}

function isShortOfDescriptors(error: unknown): boolean {
  return isOwnShortage(dialError(error));
}

async function askSystem(name: string): Promise<string[]> {
  try {
    return (await lookup(name, { all: true })).map(({ address }) => address);
  } catch (cause) {
    const code = codeOf(cause);
    throw new ProxyError("dns_error", code === "ENOTFOUND" ? "no such name" : `the resolver said ${code}`, { cause });
  }
}

async function askServers(name: string, servers: readonly string[], { signal, onPartial }: Options): Promise<string[]> {
  let partial: string[] | undefined;
  let timer: ReturnType<typeof setTimeout> | undefined;
  const results = await Promise.allSettled((["AAAA", "A"] as const).map(async (type) => {
    const records = await query({ name, type }, servers, signal);
    const addresses = records.flatMap((record) => record.type === type ? [record.data] : []);
    if (addresses.length > 0 && !partial) {
      partial = addresses;
      timer = setTimeout(() => onPartial?.(addresses), RESOLUTION_DELAY_MS);
    }
    return addresses;
  }));
  clearTimeout(timer);
  const failure = results.findLast((result) => result.status === "rejected");
  if (failure) {
    if (partial) onPartial?.(partial);
    throw failure.reason;
  }
  if (!partial) throw new ProxyError("dns_error", "no such name");
  return results.flatMap((result) => result.status === "fulfilled" ? result.value : []);
}
