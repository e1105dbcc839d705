import { ProxyError } from "../errors.ts";
import type { Channel } from "../io/channel.ts";
import { badResponse } from "./field_line.ts";
import { type ResponseHead, responseParser } from "./head.ts";
import { connectionOptions } from "./request.ts";

const MAX_INTERIM_RESPONSES = 1000;
const MAX_INTERIM_BYTES = 256 * 1024;

export function noReply(): ProxyError {
  return new ProxyError("http_response_incomplete", "the connection closed before a whole reply came");
}

export function staysOpen(head: ResponseHead): boolean {
  const options = connectionOptions(head);
  return !options.includes("close") && (head.version === "1.1" || options.includes("keep-alive"));
}

/** Reads up to the final response head. A 101 counts as final: no HTTP follows it. */
export async function readResponse(
  channel: Channel,
  onInterim?: (head: ResponseHead) => Promise<void>,
): Promise<ResponseHead> {
  let cleaned: true | undefined;
  for (let interim = 0, bytes = 0; interim <= MAX_INTERIM_RESPONSES && bytes <= MAX_INTERIM_BYTES; interim++) {
    const head = await channel.parse(responseParser());
    if (!head) throw noReply();
    cleaned ??= head.cleaned;
    if (head.status >= 200 || head.status === 101) return cleaned ? { ...head, cleaned } : head;
    bytes += head.fields.reduce((sum, [name, value]) => sum + name.length + value.length + 4, 0);
    await onInterim?.(head);
  }
  throw badResponse("has too many interim responses");
}
