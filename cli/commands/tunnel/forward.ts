import { runtime } from "../../../adapters/current.ts";
import { asProxyError, fullReason, usageError } from "../../../core/errors.ts";
import { Channel } from "../../../core/io/channel.ts";
import { naming, parseOptions } from "../../../core/options/table.ts";
import { endpoint } from "../../../core/options/values.ts";
import { isLoopback, parseLocalAddress } from "../../../core/policy/address.ts";
import { rangeSet } from "../../../core/policy/range_map.ts";
import { authority } from "../../../core/policy/target.ts";
import { listenOn } from "../../../library/serve.ts";
import { say } from "../../output/streams.ts";
import type { Args } from "../../settings/args.ts";
import { FORWARD_FLAGS } from "../../settings/flags.ts";
import { targetOf } from "../../settings/target.ts";
import { onSignal, stopRequested } from "../../system/signals.ts";
import { carrier } from "./carry.ts";

export async function forwardCommand({ flags, words: [listen, ...rest] }: Args): Promise<number> {
  const target = targetOf(rest, "underpass forward [--proxy URL] [HOST:]PORT HOST:PORT");
  const local = naming("LISTEN", () => endpoint(listen));
  const { allowClient, ...settings } = parseOptions(FORWARD_FLAGS, flags);
  const clients = allowClient && rangeSet(allowClient);
  if (!clients && !isLoopback(local.address)) {
    throw usageError(`listening on ${local.address.text} would let anyone in; say who may with --allow-client`);
  }
  const { carry, logins } = await carrier(target, settings);
  onSignal("SIGHUP", () => logins.clear());
  const stopped = stopRequested();

  const open = new Set<Channel>();
  const { port } = await listenOn(runtime, local, (socket, peer) => {
    const channel = new Channel(socket);
    const address = parseLocalAddress(peer.address);
    const lacking = clients && !(address && clients.find(address))
      ? "--allow-client"
      : open.size >= settings.maxConnections && "--max-connections";
    if (lacking) {
      say(`${peer.address}: turned away; see ${lacking}`);
      return channel.close(true);
    }
    open.add(channel);
    carry(channel).catch((error) => say(`${peer.address}: ${fullReason(asProxyError(error))}`)).finally(() =>
      open.delete(channel)
    );
  });
  say(`forwarding ${authority({ host: local.address.text, port })} to ${authority(target)}`);
  await stopped;
  // A plain exit would send FIN, and a cut-off stream would look whole.
  for (const channel of open) channel.close(true);
  return 0;
}
