import { connectionLost, ProxyError } from "../errors.ts";
import { Channel } from "../io/channel.ts";
import type { Network } from "../network.ts";
import type { Address } from "../policy/address.ts";
import type { Target } from "../policy/target.ts";
import { connectHandshake, type HandshakeOptions } from "./http_connect.ts";
import { race } from "./race.ts";
import type { Answer, Resolver } from "./resolver.ts";
import { socksHandshake } from "./socks.ts";
import { socks4Handshake } from "./socks4.ts";
import { speaksHttp, type Upstream } from "./upstream.ts";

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
  const { host, port } = upstream.target;
  const answer = await resolver.addressesOf(upstream.target, signal);
  let { channel } = await race(answer, { network, port, localAddress, signal });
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
    const refusal = speaksHttp(upstream)
      ? await connectHandshake(channel, target, { ...options, login })
      : await (upstream.protocol === "socks5" ? socksHandshake : socks4Handshake)(channel, target, login);
    if (refusal) close();
    else if (earlyData && !speaksHttp(upstream)) channel.write(earlyData).catch(close);
    return refusal ?? channel;
  } catch (error) {
    close();
    throw error instanceof ProxyError ? error : connectionLost(error);
  } finally {
    signal.removeEventListener("abort", close);
  }
}

/** `target` as an IPv4 address, for a proxy that takes nothing else. */
export async function asIpv4(target: Target, { addresses, late }: Answer): Promise<Target> {
  const isIpv4 = ({ family }: Address): boolean => family === 4;
  const address = addresses.find(isIpv4) ?? (await late)?.find(isIpv4);
  if (address) return { host: address.text, address, port: target.port };
  throw new ProxyError("destination_ip_unroutable", `${target.host} has no IPv4 address, which SOCKS4 needs`, {
    detail: "use socks4a:// or socks5://",
  });
}

export function closeHop(hop: Channel | ProxyError): void {
  if (hop instanceof Channel) hop.close();
}
