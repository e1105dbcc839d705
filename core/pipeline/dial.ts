import { ProxyError } from "../errors.ts";
import { Channel } from "../io/channel.ts";
import { profileOf } from "../options/config.ts";
import type { Origin } from "../outbound/origin.ts";
import { see } from "../phrase.ts";
import { requiresTls, type Route } from "./decide.ts";
import { dialDirect } from "./direct.ts";
import type { Context } from "./proxy_state.ts";
import type { DialOptions, Request } from "./request.ts";
import { dialUpstreams } from "./upstreams.ts";

/** Reaches the far side. A name that is looked up here has its addresses vetted first. */
export function dial(context: Context, request: Request, decided: Route): Promise<Origin> {
  if (decided.dialInside) {
    return decided.dialInside().then((socket) => ({ channel: new Channel(socket), connectMs: 0 }));
  }
  const route = request.dialOptions
    ? withDialOptions(decided, request.dialOptions, needsRelay(context, request, decided))
    : decided;
  return route.upstreams.length > 0
    ? dialUpstreams(context, request, route)
    : dialDirect(context, request.target, route);
}

function needsRelay({ config }: Context, { target }: Request, { user }: Route): boolean {
  return Boolean(profileOf(config, user).limits?.bandwidth) || requiresTls(config, target);
}

function withDialOptions(route: Route, dialOptions: DialOptions, isRelayed: boolean): Route {
  const { localAddress = route.localAddress, lookUp } = dialOptions;
  if (route.localAddress && route.localAddress.text !== localAddress?.text) {
    throw new ProxyError("http_request_denied", "the rules choose another local address", {
      detail: see("localAddress"),
    });
  }
  // A socket that has failed to connect is spent, and could not go on to an upstream.
  const dialItself = isRelayed || route.upstreams.length > 0 ? undefined : dialOptions.dialItself;
  return { ...route, localAddress, lookUp, dialItself };
}
