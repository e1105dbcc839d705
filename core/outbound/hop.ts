import { ProxyError } from "../errors.ts";
import type { Channel } from "../io/channel.ts";
import type { Address } from "../policy/address.ts";
import type { Target } from "../policy/target.ts";
import { connectHandshake, type HandshakeOptions } from "./http_connect.ts";
import type { Check } from "./login/account.ts";
import type { LoginOptions } from "./login/login.ts";
import { type CheckOptions, checkPassword } from "./password_check.ts";
import { ProxyLink } from "./proxy_link.ts";
import { closingOnFailure, reach, type ReachOptions } from "./reach.ts";
import type { Answer } from "./resolver.ts";
import { socksHandshake } from "./socks.ts";
import { socks4Handshake } from "./socks4.ts";
import { speaksHttp, type Upstream } from "./upstream.ts";

export interface HopOptions extends ReachOptions, HandshakeOptions {
  /** Set for a plain request to an HTTP proxy, which is asked for no tunnel. */
  isPlain?: boolean;
  /** Called when only the proxy's answer is still missing. */
  onReached?(): void;
  /** Whether the rules still allow the target, for a later check of the password. */
  isStillAllowed?(): boolean;
}

export interface Hop {
  readonly channel: Channel;
  /** Set if the channel ends at the proxy itself, which waits for the plain request. */
  readonly proxy?: WaitingProxy;
}

export interface WaitingProxy {
  readonly upstream: Upstream;
  readonly link: ProxyLink;
  loginsFor(path: string): LoginOptions;
}

/**
 * Opens a channel through another proxy: the one client, behind both `connect()` and `--upstream`.
 * A proxy that answered "no" gives a `ProxyError`; one that did not work at all throws it.
 */
export async function openHop(given: Upstream, options: HopOptions): Promise<Hop | ProxyError> {
  const { signal, target, earlyData, logins } = options;
  const [upstream, way] = [withDefaultLogin(given, logins), wayOf(options)];
  const link = new ProxyLink(await reach(upstream, options), reachAgain.bind(undefined, upstream, way));
  return closingOnFailure(link, signal, async () => {
    options.onReached?.();
    const loginsFor = loginsWithCheck.bind(undefined, upstream, way);
    if (options.isPlain) return { channel: link.channel, proxy: { upstream, link, loginsFor } };
    const refusal = speaksHttp(upstream)
      ? await connectHandshake(link, upstream, { ...options, logins: loginsFor() })
      : upstream.protocol === "socks5"
      ? await socksHandshake(link.channel, upstream, options)
      : await socks4Handshake(link.channel, target, upstream.login);
    if (refusal) link.channel.close();
    else if (earlyData && !speaksHttp(upstream)) link.channel.write(earlyData).catch(() => link.channel.close());
    return refusal ?? { channel: link.channel };
  });
}

/** SOCKS4 has no password. SOCKS5 sends it as openly as Basic does, so it gets it only where Basic would. */
function withDefaultLogin(upstream: Upstream, { settings: { user, scheme } }: LoginOptions): Upstream {
  const takesIt = speaksHttp(upstream) || upstream.protocol === "socks5" && scheme === "basic";
  return user && !upstream.login && takesIt ? { ...upstream, login: user } : upstream;
}

type Way = CheckOptions & Pick<HopOptions, "isStillAllowed">;

/** What outlives the request must hold nothing of it. */
function wayOf({ network, resolver, ca, localAddress, logins, target, fields, isStillAllowed }: HopOptions): Way {
  return { network, resolver, ca, localAddress, logins, target, fields, isStillAllowed };
}

function reachAgain(upstream: Upstream, way: Way, signal: AbortSignal): Promise<Channel> {
  return reach(upstream, { ...way, signal });
}

function loginsWithCheck(upstream: Upstream, way: Way, path?: string): LoginOptions {
  const check: Check = () =>
    way.isStillAllowed?.() === false ? Promise.resolve(undefined) : checkPassword(upstream, { ...way, path });
  return { ...way.logins, check };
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
