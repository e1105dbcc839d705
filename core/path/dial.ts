import { ProxyError } from "../errors.ts";
import { Channel } from "../io/channel.ts";
import type { Origin } from "../route/origin.ts";
import type { Route } from "./decide.ts";
import { dialDirect } from "./direct.ts";
import type { Context } from "./proxy_state.ts";
import type { Request, Wishes } from "./request.ts";
import { dialUpstreams } from "./upstreams.ts";

/** Reaches the far side. A name that is looked up here has its addresses vetted first. */
export function dial(context: Context, request: Request, decided: Route): Promise<Origin> {
  if (decided.dialInside) {
    return decided.dialInside().then((socket) => ({ channel: new Channel(socket), connectMs: 0 }));
  }
  const route = request.wishes ? asWished(decided, request.wishes) : decided;
  return route.upstreams.length > 0
    ? dialUpstreams(context, request, route)
    : dialDirect(context, request.target, route);
}

function asWished(route: Route, { localAddress = route.localAddress, lookUp }: Wishes): Route {
  if (route.localAddress && route.localAddress.text !== localAddress?.text) {
    throw new ProxyError("http_request_denied", "the rules choose another local address", {
      detail: "see --local-address",
    });
  }
  return { ...route, localAddress, lookUp };
}
