import type { Credentials } from "../http/basic.ts";
import { DONE } from "../io/channel.ts";
import type { Target } from "../policy/target.ts";
import { serveBareTunnel } from "./bare_tunnel.ts";
import type { WayIn } from "./connection.ts";

/** The way in for a connection that was meant for `target` itself. Its client knows nothing of a proxy. */
export function capturedWayIn(target: Target, login?: Credentials): WayIn {
  return (connection) =>
    serveBareTunnel(connection, {
      protocol: "captured",
      version: "1.1",
      target,
      login,
      accept: () => DONE,
      refuse() {
        connection.channel.close(true);
        return Promise.resolve(true);
      },
    });
}
