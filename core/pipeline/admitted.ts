// What the two ways of carrying share: a tunnel, and a plain request.

import { connectionLost, isOwnFault } from "../errors.ts";
import type { RelayOptions } from "../io/relay.ts";
import type { Origin } from "../outbound/origin.ts";
import type { Route } from "./decide.ts";
import { type Allowance, paced } from "./limits.ts";
import type { LogEntry } from "./log_entry.ts";
import type { Context } from "./proxy_state.ts";
import type { Request } from "./request.ts";
import { revokeIfRefused } from "./revoke.ts";

/** A request that may be carried: by which route, within which limits, and where its bytes are counted. */
export interface Admitted {
  readonly route: Route;
  readonly entry: LogEntry;
  readonly allowance?: Allowance;
}

/** From here on the request counts as open, and a failure resets `origin`. */
export function reached({ state, config }: Context, entry: LogEntry, origin: Origin): void {
  entry.origin = origin;
  entry.place ??= state.open.add(entry);
  // A reload came while it was dialling.
  if (state.config !== config && state.config.settings.revokeOnReload) revokeIfRefused(state, entry);
}

export function relayOptions({ config, watchdog }: Context, { entry, allowance }: Admitted): RelayOptions {
  const { idleTimeout, halfCloseTimeout } = config.settings;
  const options = { watchdog, traffic: entry, idleTimeout, halfCloseTimeout };
  if (!allowance?.limits.bandwidth) return options;
  return {
    ...options,
    pace: (channel, source) =>
      paced(source, allowance, (ms) => {
        watchdog.extend(ms);
        return channel.sleep(ms);
      }),
  };
}

/** Stops whatever the request is waiting for if the client resets. A FIN only means that it has no more to send. */
export function watchClient({ channel, watchdog }: Pick<Request, "channel" | "watchdog">, onFin?: () => void): void {
  channel.watch((reset, cause) => {
    if (!reset) return onFin?.();
    channel.close();
    watchdog.cancel(isOwnFault(cause) ? cause : connectionLost());
  });
}
