import { connectionLost, ProxyError } from "../errors.ts";
import { Channel } from "../io/channel.ts";
import type { Network } from "../network.ts";
import type { Address } from "../policy/address.ts";
import type { Target } from "../policy/target.ts";
import { connectHandshake, type HandshakeOptions, logInAhead, refusalIn } from "./http_connect.ts";
import { type LoginSettings, UpstreamLogin } from "./login/login.ts";
import { race } from "./race.ts";
import type { Answer, Resolver } from "./resolver.ts";
import { socksHandshake } from "./socks.ts";
import { socks4Handshake } from "./socks4.ts";
import { speaksHttp, type Upstream } from "./upstream.ts";

const REPEAT_MS = 10_000;

export interface ReachOptions {
  network: Network;
  resolver: Resolver;
  signal: AbortSignal;
  ca?: string;
  localAddress?: Address;
}

export interface HopOptions extends ReachOptions, HandshakeOptions {
  logins: LoginSettings;
  target: Target;
  /** Of a plain request to an HTTP proxy. With it, no tunnel is asked for. */
  path?: string;
  /** Called when only the proxy's answer is still missing. */
  onReached?(): void;
  /** Set if this only repeats a login that has worked, to see if it still does. */
  isRepeat?: boolean;
}

export interface Hop {
  readonly channel: Channel;
  /** Set if the channel ends at the proxy itself, which waits for the plain request. */
  readonly login?: UpstreamLogin;
}

/**
 * Opens a channel through another proxy: the one client, behind both `connect()` and `--upstream`.
 * A proxy that answered "no" gives a `ProxyError`; one that did not work at all throws it.
 */
export async function openHop(upstream: Upstream, options: HopOptions): Promise<Hop | ProxyError> {
  const { signal, target, path, earlyData } = options;
  const channel = await reach(upstream, options);
  const login = new UpstreamLogin(options.logins, upstream, options);
  const close = (): void => channel.close();
  signal.addEventListener("abort", close);
  try {
    signal.throwIfAborted();
    options.onReached?.();
    if (path !== undefined) {
      const unchallenged = await logInAhead(channel, { target, path }, { ...options, login });
      if (!unchallenged) return { channel, login };
      close();
      return unchallenged.status === 407
        ? refusalIn(unchallenged, { login })
        : { channel: await reach(upstream, options), login };
    }
    const refusal = speaksHttp(upstream)
      ? await connectHandshake(channel, target, { ...options, login, again: repeat.bind(undefined, upstream, options) })
      : await (upstream.protocol === "socks5" ? socksHandshake : socks4Handshake)(channel, target, upstream.login);
    if (refusal) close();
    else if (earlyData && !speaksHttp(upstream)) channel.write(earlyData).catch(close);
    return refusal ?? { channel };
  } catch (error) {
    close();
    login.noteAnswer();
    throw error instanceof ProxyError ? error : connectionLost(error);
  } finally {
    signal.removeEventListener("abort", close);
  }
}

/** Connects to the proxy itself. */
export async function reach(upstream: Upstream, options: ReachOptions): Promise<Channel> {
  const { network, resolver, signal, localAddress, ca } = options;
  const { host, port } = upstream.target;
  const answer = await resolver.addressesOf(upstream.target, signal);
  const { channel } = await race(answer, { network, port, localAddress, signal });
  if (upstream.protocol !== "https") return channel;
  const close = (): void => channel.close();
  signal.addEventListener("abort", close);
  try {
    signal.throwIfAborted();
    return new Channel(await network.connectTls!(channel.detach(), { host, ca }));
  } catch (error) {
    close();
    throw error instanceof ProxyError ? error : connectionLost(error);
  } finally {
    signal.removeEventListener("abort", close);
  }
}

function repeat(upstream: Upstream, options: HopOptions): Promise<void> {
  const quiet = { earlyData: undefined, onAnswer: undefined, onReached: undefined };
  return openHop(upstream, { ...options, ...quiet, isRepeat: true, signal: AbortSignal.timeout(REPEAT_MS) }).then(
    closeHop,
  );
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

export function closeHop(hop: Hop | ProxyError): void {
  if (!(hop instanceof ProxyError)) hop.channel.close();
}
