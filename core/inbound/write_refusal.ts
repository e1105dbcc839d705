import { LINGER_MS } from "../http/reply.ts";
import { idleTooLong } from "../io/relay.ts";
import type { Request } from "../pipeline/request.ts";

/** Writes a refusal, within a bound. Gives false if the client is gone. */
export async function writeRefusal(
  { channel, watchdog }: Pick<Request, "channel" | "watchdog">,
  bytes: Uint8Array,
): Promise<boolean> {
  if (channel.closed) return false;
  await watchdog.wait(channel.write(bytes), LINGER_MS, idleTooLong).catch(() => channel.close());
  return true;
}
