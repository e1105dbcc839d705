import { connectionLost, ProxyError } from "../errors.ts";
import { Channel } from "../io/channel.ts";
import type { Network } from "../network.ts";
import type { Address } from "../policy/address.ts";
import type { Target } from "../policy/target.ts";
import { connectHandshake, type HandshakeOptions } from "./http_connect.ts";
import { race } from "./race.ts";
import type { Resolver } from "./resolver.ts";
import { socksHandshake } from "./socks.ts";
import type { Upstream } from "./upstream.ts";

export interface HopOptions extends HandshakeOptions {
  network: Network;
  resolver: Resolver;
  signal: AbortSignal;
  /** Where to ask for a tunnel to. Without it, the channel is left at the proxy itself. */
  target?: Target;
  ca?: string;
  localAddress?: Address;
  /** Called when only the proxy's answer is still missing. */
  onReached?(): void;
}

/**
 * Opens a channel through another proxy: the one client, behind both `connect()` and `--upstream`.
 * A proxy that answered "no" gives a `ProxyError`; one that did not work at all throws it.
 */
export async function openHop(upstream: Upstream, options: HopOptions): Promise<Channel | ProxyError> {
  const { network, resolver, signal, target, localAddress, earlyData, login = upstream.login } = options;
  const { host, address, port } = upstream.target;
  const addresses = address ? [address] : resolver.known(host) ?? await resolver.lookUp(host, signal);
  let { channel } = await race(addresses, { network, port, localAddress, signal });
  const close = (): void => channel.close();
  signal.addEventListener("abort", close);
  try {
    signal.throwIfAborted();
    if (upstream.protocol === "https") {
      channel = new Channel(await network.connectTls!(channel.detach(), { host, ca: options.ca }));
      signal.throwIfAborted();
    }
    if (!target) return channel;
    options.onReached?.();
    const refusal = upstream.protocol === "socks5"
      ? await socksHandshake(channel, target, login)
      : await connectHandshake(channel, target, { login, earlyData, fields: options.fields });
    if (refusal) close();
    else if (earlyData && upstream.protocol === "socks5") channel.write(earlyData).catch(close);
    return refusal ?? channel;
  } catch (error) {
    close();
    throw error instanceof ProxyError ? error : connectionLost(error);
  } finally {
    signal.removeEventListener("abort", close);
  }
}

export function closeHop(hop: Channel | ProxyError): void {
  if (hop instanceof Channel) hop.close();
}
