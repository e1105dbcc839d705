import { noAnswer, ProxyError } from "../errors.ts";
import { canReach } from "../options/config.ts";
import { parseAnswer } from "../outbound/pac/answer.ts";
import { causeOf } from "../outbound/pac/pac.ts";
import type { Upstream } from "../outbound/upstream.ts";
import type { Context } from "./proxy_state.ts";
import type { Request } from "./request.ts";

/** The upstreams that the PAC script names for an allowed request. */
export async function askPac(
  { config, state, watchdog }: Context,
  { target, message }: Request,
): Promise<readonly Upstream[]> {
  const [{ pac, network }, { connectTimeout: ms, upstream: fallback }] = [state, config.settings];
  // The first attempt has a bound of its own. A reload begins another.
  for (let tried; !pac.isLoaded && tried !== pac.tried;) await watchdog.wait(tried = pac.tried, 0, noAnswer);
  if (!pac.isLoaded) {
    if (fallback?.length) return fallback;
    throw pacFailure("the proxy has no PAC script yet", pac.problem);
  }
  try {
    const answer = await watchdog.run((signal) => pac.ask({ target, path: message?.path }, signal), {
      ms,
      onTimeout: noAnswer,
    });
    const upstreams = parseAnswer(answer);
    if (!canReach(upstreams, network)) throw new Error("the network has no connectTls");
    return upstreams;
  } catch (error) {
    throw watchdog.isCancelled ? error : pacFailure("the PAC script failed", causeOf(error));
  }
}

function pacFailure(message: string, detail: string | undefined): ProxyError {
  return new ProxyError("destination_unavailable", message, { detail });
}
