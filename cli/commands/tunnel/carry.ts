// What `connect` and `forward` share: a local side, joined to a tunnel.

import { runtime } from "../../../adapters/current.ts";
import { requireVersionFor } from "../../../adapters/versions.ts";
import { usageError } from "../../../core/errors.ts";
import type { Channel } from "../../../core/io/channel.ts";
import { relayAlone } from "../../../core/io/relay.ts";
import type { Parsed } from "../../../core/options/table.ts";
import { authority, type Target } from "../../../core/policy/target.ts";
import { openerOn } from "../../../library/connect.ts";
import type { CONNECT_FLAGS } from "../../settings/flags.ts";
import { httpsProxy } from "../../system/variables.ts";

/** Checks the settings at once, and gives the function that carries one local side to `target`. */
export function carrier(target: Target, settings: Parsed<typeof CONNECT_FLAGS>): (local: Channel) => Promise<void> {
  const { proxy = httpsProxy(), upstreamCa, upstreamAuth, upstreamSpn, connectTimeout, idleTimeout, halfCloseTimeout } =
    settings;
  if (!proxy) throw usageError("no proxy is given; add --proxy URL or set HTTPS_PROXY");
  requireVersionFor(/^https:/i.test(proxy) ? "TLS" : "a proxy");
  const open = openerOn(runtime, { proxy, upstreamCa, upstreamAuth, upstreamSpn, connectTimeout });
  return async (local) => {
    try {
      await relayAlone(local, await open(authority(target)), { idleTimeout, halfCloseTimeout });
    } finally {
      local.close(true);
    }
  };
}
