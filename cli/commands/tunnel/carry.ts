// What `connect` and `forward` share: a local side, joined to a tunnel.

import { runtime } from "../../../adapters/current.ts";
import { networkOf } from "../../../adapters/network.ts";
import { requireVersionFor } from "../../../adapters/versions.ts";
import { sharedLogins } from "../../../core/connect.ts";
import { type ProxyError, usageError } from "../../../core/errors.ts";
import { localWayIn } from "../../../core/inbound/local.ts";
import { type Channel, DONE } from "../../../core/io/channel.ts";
import { relayAlone } from "../../../core/io/relay.ts";
import type { Parsed } from "../../../core/options/table.ts";
import { authority, type Target } from "../../../core/policy/target.ts";
import { UNKNOWN_PEER } from "../../../core/proxy.ts";
import type { LoginMemory } from "../../../core/outbound/login/memory.ts";
import { Engine } from "../../../core/server/engine.ts";
import { openerOn } from "../../../library/connect.ts";
import { checkPacFile } from "../../../library/optional.ts";
import { compileOn } from "../../../library/parts.ts";
import { reportRouting } from "../../output/routing.ts";
import type { CONNECT_FLAGS } from "../../settings/flags.ts";
import { withPassword } from "../../settings/password_prompt.ts";
import { httpsProxy } from "../../system/variables.ts";

type Settings = Parsed<typeof CONNECT_FLAGS> & { maxConnections?: number };

export interface Carrier {
  carry(local: Channel): Promise<void>;
  readonly logins: LoginMemory;
}

/** Checks the settings at once, and gives what carries each local side to `target`. */
export async function carrier(target: Target, given: Settings): Promise<Carrier> {
  const proxy = given.proxy ?? (given.pac ? undefined : httpsProxy());
  if (!proxy && !given.pac) throw usageError("no proxy is given; add --proxy URL or set HTTPS_PROXY, or add --pac URL");
  if (given.allowPrivate && !given.pac) throw usageError("--allow-private goes with --pac");
  const settings = { ...given, proxy, upstreamUser: await withPassword(given.upstreamUser, "ask") };
  return settings.pac ? byScript(target, settings) : byOneProxy(target, settings);
}

function byOneProxy(target: Target, settings: Settings): Carrier {
  const { proxy, upstreamCa, upstreamAuth, upstreamUser, upstreamSpn, connectTimeout, idleTimeout, halfCloseTimeout } =
    settings;
  requireVersionFor(/^https:/i.test(proxy!) ? "TLS" : "a proxy");
  const open = openerOn(runtime, {
    proxy: proxy!,
    upstreamCa,
    upstreamAuth,
    upstreamUser,
    upstreamSpn,
    connectTimeout,
  });
  async function carry(local: Channel): Promise<void> {
    try {
      await relayAlone(local, await open(authority(target)), { idleTimeout, halfCloseTimeout });
    } finally {
      local.close(true);
    }
  }
  return { carry, logins: sharedLogins };
}

/** A script's answer is a list to fail over, so the tunnel takes a proxy's whole pipeline. */
async function byScript(target: Target, { proxy, ...options }: Settings): Promise<Carrier> {
  // As an allow rule, a private address that the user has named passes the guard. A name that leads to one does not.
  const config = compileOn(runtime, { ...options, allow: authority(target), noVia: true, upstream: proxy });
  const engine = new Engine(config, networkOf(runtime));
  await checkPacFile(engine);
  reportRouting(engine.state);
  async function carry(local: Channel): Promise<void> {
    let failure: ProxyError | undefined;
    const wayIn = localWayIn(target, { onAccept: () => DONE, onFailure: (error) => failure = error });
    await engine.handle(local.socket, UNKNOWN_PEER, { wayIn });
    if (failure) throw failure;
  }
  return { carry, logins: engine.state.logins };
}
