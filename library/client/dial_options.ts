// The options of a request that say how to reach its target, in the pipeline's terms. Each is honoured or is an error.

import dns from "node:dns";
import type { LookupFunction } from "node:net";
import { badOption, messageOf, ProxyError } from "../../core/errors.ts";
import { naming } from "../../core/options/table.ts";
import * as read from "../../core/options/values.ts";
import type { DialOptions } from "../../core/pipeline/request.ts";
import { type Address, parseAddress } from "../../core/policy/address.ts";
import type { Target } from "../../core/policy/target.ts";
import type { Answer } from "../../core/outbound/resolver.ts";
import type { SocketOptions } from "./held_socket.ts";

const NOT_JUDGED = ["socketPath", "path", "fd", "handle", "socket"];

export function dialOptionsOf(options: SocketOptions, target: Target): DialOptions {
  // A request's `path` is that of its URL.
  const isRequest = "method" in options || "headers" in options;
  const foreign = NOT_JUDGED.find((name) => Reflect.get(options, name) && !(name === "path" && isRequest));
  if (foreign) throw badOption(foreign, "no rule can judge a Unix socket, or one that is open already");
  const { localAddress, lookup, hints, blockList, autoSelectFamily } = options;
  const family = Number(/^(?:IPv)?([46])$/.exec(String(options.family))?.[1] ?? 0);
  const unblocked = (addresses: Address[]): Address[] => {
    const left = addresses.filter(({ text, family }) => !blockList?.check(text, `ipv${family}`));
    if (left.length > 0) return left;
    throw new ProxyError("destination_ip_prohibited", `${target.host} is on the request's \`blockList\``);
  };
  if (target.address) unblocked([target.address]);
  const lookUp: DialOptions["lookUp"] = async (host, { resolver, signal }) => {
    // Hints are flags for the system's resolver.
    const own = lookup ?? (hints && resolver.asksSystemFor(host) ? dns.lookup as LookupFunction : undefined);
    const answer = await (own ? ask(own, host, { family, hints }) : resolver.addressesOf({ host }, signal));
    const addresses = [...answer.addresses, ...await answer.late ?? []].filter((one) =>
      !family || one.family === family
    );
    if (addresses.length > 0) {
      return { addresses: unblocked(addresses).slice(0, autoSelectFamily === false ? 1 : undefined) };
    }
    throw new ProxyError("dns_error", `${host} has no ${family ? `IPv${family} ` : ""}address`);
  };
  return {
    localAddress: localAddress ? naming("localAddress", () => read.address(localAddress)) : undefined,
    lookUp: lookup || family || hints || blockList || autoSelectFamily === false ? lookUp : undefined,
  };
}

function ask(lookup: LookupFunction, host: string, options: { family: number; hints?: number }): Promise<Answer> {
  return new Promise<Parameters<Parameters<LookupFunction>[2]>[1]>((resolve, reject) =>
    lookup(host, { ...options, all: true }, (error, found) => error ? reject(error) : resolve(found))
  ).then((found) => {
    const texts = Array.isArray(found) ? found.map(({ address }) => address) : [found];
    return { addresses: texts.flatMap((text) => parseAddress(String(text)) ?? []) };
  }, (cause) => {
    throw new ProxyError("dns_error", `could not look up ${host}`, { cause, detail: messageOf(cause) });
  });
}
