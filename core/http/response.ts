import { ProxyError } from "../errors.ts";
import type { Channel } from "../io/channel.ts";
import { badResponse, type ResponseHead, responseParser } from "./head.ts";

const MAX_INTERIM_RESPONSES = 16;

/** Reads up to the final response head. A 101 counts as final: no HTTP follows it. */
export async function readResponse(
  channel: Channel,
  onInterim?: (head: ResponseHead) => Promise<void>,
): Promise<ResponseHead> {
  for (let interim = 0; interim <= MAX_INTERIM_RESPONSES; interim++) {
    const head = await channel.parse(responseParser());
    if (!head) throw new ProxyError("http_response_incomplete", "the connection closed before a whole reply came");
    if (head.status >= 200 || head.status === 101) return head;
    await onInterim?.(head);
  }
  throw badResponse(`has more than ${MAX_INTERIM_RESPONSES} interim responses`);
}
