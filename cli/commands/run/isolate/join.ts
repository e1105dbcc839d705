import type { Channel } from "../../../../core/io/channel.ts";
import { relayAlone } from "../../../../core/io/relay.ts";

/** The timeouts are those of the proxy, or of the server behind a published port. */
export function join(near: Channel, far: Channel): Promise<void> {
  return relayAlone(near, far, { idleTimeout: 0, halfCloseTimeout: 0 });
}
