import { connectionLost, ProxyError } from "../errors.ts";
import { Channel } from "../io/channel.ts";
import type { Network } from "../network.ts";
import type { Address } from "../policy/address.ts";
import { race } from "./race.ts";
import type { Resolver } from "./resolver.ts";
import type { Upstream } from "./upstream.ts";

export interface ReachOptions {
  network: Network;
  resolver: Resolver;
  signal: AbortSignal;
  ca?: string;
  localAddress?: Address;
}

/** Connects to a server that the operator has named, so that no guard applies. */
export async function reach(
  { protocol, target }: Pick<Upstream, "protocol" | "target">,
  options: ReachOptions,
): Promise<Channel> {
  const { network, resolver, signal, localAddress, ca } = options;
  const answer = await resolver.addressesOf(target, signal);
  const { channel } = await race(answer, { network, port: target.port, localAddress, signal });
  if (protocol !== "https") return channel;
  return closingOnFailure(
    { channel },
    signal,
    async () => new Channel(await network.connectTls!(channel.detach(), { host: target.host, ca })),
  );
}

/** Runs `task`, and closes the connection if that fails or is aborted. */
export async function closingOnFailure<T>(
  link: { channel: Channel },
  signal: AbortSignal,
  task: () => Promise<T>,
): Promise<T> {
  const close = (): void => link.channel.close();
  signal.addEventListener("abort", close);
  try {
    signal.throwIfAborted();
    return await task();
  } catch (error) {
    close();
    throw error instanceof ProxyError ? error : connectionLost(error);
  } finally {
    signal.removeEventListener("abort", close);
  }
}
