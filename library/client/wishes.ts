// A request's `localAddress`, `lookup` and `family`, in the path's terms.

import type { LookupFunction } from "node:net";
import { messageOf, ProxyError } from "../../core/errors.ts";
import { naming } from "../../core/options/table.ts";
import * as read from "../../core/options/values.ts";
import type { Wishes } from "../../core/path/request.ts";
import { parseAddress } from "../../core/policy/address.ts";
import type { Answer } from "../../core/route/resolver.ts";

interface DialOptions {
  localAddress?: string | undefined;
  lookup?: LookupFunction | undefined;
  family?: number | string | undefined;
  hints?: number | undefined;
}

export function wishesOf({ localAddress, lookup, family: given, hints }: DialOptions): Wishes | undefined {
  const family = Number(/^(?:IPv)?([46])$/.exec(String(given))?.[1] ?? 0);
  if (!localAddress && !lookup && !family) return undefined;
  const lookUp: Wishes["lookUp"] = async (host, { resolver, signal }) => {
    const answer = await (lookup ? ask(lookup, host, { family, hints }) : resolver.addressesOf({ host }, signal));
    const addresses = [...answer.addresses, ...await answer.late ?? []].filter((one) =>
      !family || one.family === family
    );
    if (addresses.length > 0) return { addresses };
    throw new ProxyError("dns_error", `${host} has no ${family ? `IPv${family} ` : ""}address`);
  };
  return {
    localAddress: localAddress ? naming("localAddress", () => read.address(localAddress)) : undefined,
    lookUp: lookup || family ? lookUp : undefined,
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
