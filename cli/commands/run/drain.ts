// The end of a run without --isolate, where no kernel counts and what the command left running lives on.

import { runtime } from "../../../adapters/current.ts";
import { ignore } from "../../../core/errors.ts";
import { Channel } from "../../../core/io/channel.ts";
import type { ProxyServer } from "../../../library/serve.ts";
import type { Delivery } from "../../isolate/outside/isolated.ts";
import { flush, MAX_FLUSH_MS } from "../../output/flush.ts";

export async function drain(server: ProxyServer, { isSending, isImpatient }: Delivery): Promise<void> {
  await acceptQueued(server).catch(ignore);
  let isOver = false;
  server.close({ grace: 10 * MAX_FLUSH_MS }).then(() => isOver = true);
  await flush({ isOver: () => isOver, isHeldUp: isSending, isImpatient });
}

/**
 * Closing a listener would reset what still waits in its queue. The queue is served in order, so once the proxy has hung
 * up on a connection of our own, it has accepted all of the command's. That one sends nothing, and gets no record.
 */
async function acceptQueued({ url, port }: ProxyServer): Promise<void> {
  const signal = AbortSignal.timeout(MAX_FLUSH_MS);
  const own = new Channel(await runtime.dial(new URL(url).hostname.replace(/[[\]]/g, ""), port, { signal }));
  signal.addEventListener("abort", () => own.close());
  await Promise.all([own.end(), own.discard()]).finally(() => own.close());
}
