import type { ProxyError } from "../errors.ts";
import type { DialOptions } from "../pipeline/request.ts";
import type { Target } from "../policy/target.ts";
import type { Origin } from "../outbound/origin.ts";
import { serveBareTunnel } from "./bare_tunnel.ts";
import type { WayIn } from "./connection.ts";

export interface LocalCaller {
  dialOptions?: DialOptions;
  onAccept(origin: Origin): Promise<void>;
  /** Before `onAccept`, this is the refusal. After it, it says why the tunnel broke. */
  onFailure(error: ProxyError): void;
}

/** The way in for code in the same process, which needs no wire to say where it wants to go. */
export function localWayIn(target: Target, { dialOptions, onAccept, onFailure }: LocalCaller): WayIn {
  return (connection) =>
    serveBareTunnel(connection, {
      protocol: "client",
      version: "1.1",
      target,
      dialOptions,
      accept: onAccept,
      refuse(error) {
        onFailure(error);
        connection.channel.close(true);
        return Promise.resolve(true);
      },
      onBreak: onFailure,
    });
}
