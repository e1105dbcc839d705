// Fetches a PAC script, directly: no proxy is known yet.

import { ignore } from "../../errors.ts";
import { Body } from "../../http/body.ts";
import { badResponse, TOLERANT } from "../../http/field_line.ts";
import { responseFraming } from "../../http/framing.ts";
import { fieldValue, formatHead } from "../../http/head.ts";
import { readResponse } from "../../http/response.ts";
import { parseTarget } from "../../policy/target.ts";
import { decodeAnyText } from "../../text.ts";
import { OWN_USER_AGENT } from "../http_connect.ts";
import { closingOnFailure, reach, type ReachOptions } from "../reach.ts";

export const MAX_SCRIPT_BYTES = 4 * 2 ** 20;
const MAX_REDIRECTS = 5;
const REDIRECTS = [301, 302, 303, 307, 308];

export interface Download {
  text: string;
  /** Our end of the connection, which is this machine's address in the company's network. */
  localAddress?: string;
}

export async function download(first: URL, options: ReachOptions): Promise<Download> {
  for (let url = first, redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    const result = await get(url, options);
    if (typeof result !== "string") return result;
    const next = URL.canParse(result, url.href) ? new URL(result, url) : undefined;
    if (!next || ![url.protocol, "https:"].includes(next.protocol)) {
      throw badResponse(`is a redirect away from ${url.protocol}//`);
    }
    url = next;
  }
  throw badResponse(`is one of more than ${MAX_REDIRECTS} redirects`);
}

/** Gives a redirect's location as a string. */
async function get(url: URL, options: ReachOptions): Promise<Download | string> {
  const [protocol, usualPort] = url.protocol === "https:" ? ["https", 443] as const : ["http", 80] as const;
  const channel = await reach({ protocol, target: parseTarget(url.host, usualPort) }, options);
  return closingOnFailure({ channel }, options.signal, async () => {
    const localAddress = channel.ends()?.local.address;
    const line = `GET ${url.pathname}${url.search} HTTP/1.1`;
    channel.write(formatHead(line, [["Host", url.host], OWN_USER_AGENT, ["Connection", "close"]])).catch(ignore);
    const response = await readResponse(channel);
    const location = fieldValue(response.fields, "location");
    if (location && REDIRECTS.includes(response.status)) return location;
    if (response.status !== 200) throw badResponse(`has the status ${response.status}`);
    const body = new Body(channel, responseFraming(response, "GET").framing, TOLERANT);
    const bytes = new Uint8Array(MAX_SCRIPT_BYTES);
    let length = 0;
    for (let read; !(read = await body.read()).done; length += read.value.length) {
      if (length + read.value.length > MAX_SCRIPT_BYTES) throw badResponse("is larger than 4 MiB");
      bytes.set(read.value, length);
    }
    return { text: decodeAnyText(bytes.subarray(0, length)), localAddress };
  }).finally(() => channel.close());
}
