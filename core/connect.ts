import { badOption, noAnswer, ProxyError, withContext } from "./errors.ts";
import { type Credentials, type Login, loginOf } from "./http/basic.ts";
import { fieldValue } from "./http/head.ts";
import type { Channel } from "./io/channel.ts";
import { Watchdog } from "./io/watchdog.ts";
import type { Duplex, Network } from "./network.ts";
import { loginSettings } from "./options/config.ts";
import { SETTINGS } from "./options/settings.ts";
import { naming, type Parsed, parseOptions } from "./options/table.ts";
import type { Duration, HeaderFields, ProxyOptions } from "./options/types.ts";
import * as read from "./options/values.ts";
import { parseTarget } from "./policy/target.ts";
import { asIpv4, closeHop, type Hop, openHop } from "./outbound/hop.ts";
import { type OnAnswer, OWN_USER_AGENT } from "./outbound/http_connect.ts";
import type { LoginOptions } from "./outbound/login/login.ts";
import { LoginMemory } from "./outbound/login/memory.ts";
import { Resolver } from "./outbound/resolver.ts";
import { parseUpstream, speaksHttp, takesNames, type Upstream } from "./outbound/upstream.ts";

/** The options of `connect()`. */
export interface ConnectOptions {
  /** An `http://`, `https://`, `socks5://`, `socks4://` or `socks4a://` URL. A login in it is sent with the first request. */
  proxy: string | URL;
  /** Cancels the attempt. It has no effect once the tunnel is open. */
  signal?: AbortSignal | undefined;
  /** Sent with the request, which saves a round trip, and sent again if the request has to be repeated. */
  earlyData?: Uint8Array | undefined;
  /** Sent with the CONNECT. A SOCKS proxy takes none. */
  headers?: HeaderFields | undefined;
  /** Called if the proxy answers 407. With credentials from it, the request is repeated once, on a new connection. */
  onChallenge?: (() => Credentials | undefined | Promise<Credentials | undefined>) | undefined;
  /** The certificates that an `https://` proxy is verified with, as PEM or a path. */
  upstreamCa?: string | undefined;
  /** How to log in to an HTTP proxy. Left out, Basic goes with the first request. */
  upstreamAuth?: ProxyOptions["upstreamAuth"];
  /** `"name:password"`: the login, if the proxy's URL has none. */
  upstreamUser?: string | undefined;
  /** The proxy's name for Kerberos and NTLM. Default: `HTTP/` and its host. */
  upstreamSpn?: string | undefined;
  /** For each request, from the lookup to the proxy's answer. Default: 30 s. */
  connectTimeout?: Duration | undefined;
}

/** An open tunnel. */
export interface Tunnel extends Duplex {
  /** The fields of the proxy's answer. A SOCKS proxy gives none. */
  readonly headers: Headers;
}

const OPTIONS = {
  proxy: { parse: (value: unknown) => parseUpstream(read.url(value)) },
  headers: { parse: read.headerFields },
  signal: { parse: (value: unknown) => instance(value, AbortSignal) },
  earlyData: { parse: (value: unknown) => instance(value, Uint8Array) },
  onChallenge: { parse: read.hook<NonNullable<ConnectOptions["onChallenge"]>> },
  upstreamCa: SETTINGS.upstreamCa,
  upstreamAuth: SETTINGS.upstreamAuth,
  upstreamUser: SETTINGS.upstreamUser,
  upstreamSpn: SETTINGS.upstreamSpn,
  // Longer than a proxy's own timeouts usually are, so that its reason arrives first.
  connectTimeout: { ...SETTINGS.connectTimeout, default: "30s" },
};

/** Of every call, as many at once must not lock an account either. */
export const sharedLogins: LoginMemory = new LoginMemory();

/** Opens a tunnel to `"host:port"` through a proxy, which is reached by `network`. A refusal rejects with a `ProxyError`. */
export async function connect(target: string, options: ConnectOptions, network: Network): Promise<Tunnel> {
  let headers = new Headers();
  const channel = await tunnelOpener(options, network)(target, (answer) => headers = answer.headers);
  // Nothing of ours keeps time for this tunnel, so it cannot wait for it to grow old.
  channel.keepAlive();
  const { readable, writable } = channel.detach();
  return { readable, writable, headers };
}

/** Checks the options at once, and gives the function that opens a tunnel to `host:port`. */
export function tunnelOpener(
  options: ConnectOptions,
  network: Network,
): (hostPort: string, onAnswer?: OnAnswer) => Promise<Channel> {
  const { proxy, ...settings } = parseOptions(OPTIONS, options);
  if (!proxy) throw badOption("proxy", "a proxy's URL is required");
  if (settings.headers?.length && !speaksHttp(proxy)) throw badOption("headers", "a SOCKS proxy takes none");
  const resolver = new Resolver(network);
  // A login may still come from `onChallenge`.
  const upstreams = settings.onChallenge ? [] : [proxy];
  const logins = { settings: loginSettings(settings, { upstreams, network }), memory: sharedLogins, network };
  return (hostPort, onAnswer) => open(hostPort, { ...settings, onAnswer, proxy, network, resolver, logins });
}

async function open(
  hostPort: string,
  settings: Parsed<typeof OPTIONS> & {
    proxy: Upstream;
    network: Network;
    resolver: Resolver;
    logins: LoginOptions;
    onAnswer?: OnAnswer;
  },
): Promise<Channel> {
  const { proxy, network, resolver, signal, earlyData, onChallenge, upstreamCa: ca, connectTimeout: ms } = settings;
  const { logins, headers = [] } = settings;
  const target = naming("target", () => parseTarget(read.text(hostPort)));
  const watchdog = new Watchdog();
  const request = (login: Login | undefined): Promise<Hop | ProxyError> =>
    watchdog.run(async (signal) => {
      const asked = takesNames(proxy) ? target : await asIpv4(target, await resolver.addressesOf(target, signal));
      return openHop({ ...proxy, login }, {
        network,
        resolver,
        signal,
        target: asked,
        ca,
        earlyData,
        logins,
        fields: fieldValue(headers, "user-agent") === undefined ? [...headers, OWN_USER_AGENT] : headers,
        onAnswer: settings.onAnswer,
      });
    }, {
      ms,
      onTimeout: noAnswer,
      discard: closeHop,
    }).catch((error) => {
      throw watchdog.isCancelled ? error : withContext(`could not use the proxy ${proxy.label}`, error);
    });

  const cancel = (): void => watchdog.cancel(signal?.reason);
  signal?.throwIfAborted();
  signal?.addEventListener("abort", cancel);
  try {
    let hop = await request(proxy.login);
    if (hop instanceof ProxyError && hop.status === 407 && onChallenge) {
      // No deadline of ours: the hook may be asking a person.
      const credentials = await watchdog.wait(Promise.resolve(onChallenge()), 0, noAnswer);
      if (credentials) hop = await request(loginOf(credentials));
    }
    if (hop instanceof ProxyError) throw hop;
    return hop.channel;
  } finally {
    watchdog.stop();
    signal?.removeEventListener("abort", cancel);
  }
}

function instance<T>(value: unknown, type: { prototype: T; name: string }): T {
  if (!Object.prototype.isPrototypeOf.call(type.prototype, value as object)) {
    throw read.isNot(value, `of type ${type.name}`);
  }
  return value as T;
}
