import type { ProxyError } from "../errors.ts";
import { serveRequest, turnAway } from "../pipeline/pipeline.ts";
import type { Request } from "../pipeline/request.ts";
import type { Connection } from "./connection.ts";

type Asked = Pick<Request, "protocol" | "version" | "target" | "login" | "identity" | "dialOptions" | "accept">;

interface BareTunnel extends Asked {
  startedAt?: number;
  /** Says no, as `Request.refuse` does. A tunnel that was accepted is reset in its place. */
  refuse(error: ProxyError): Promise<boolean>;
  onBreak?(error: ProxyError): void;
}

/** Serves a connection that is one tunnel, asked for without an HTTP head. */
export function serveBareTunnel(connection: Connection, tunnel: BareTunnel): Promise<void> {
  const { state, client, channel, watchdog, turnedAway } = connection;
  const { startedAt = performance.now(), protocol, version, target, login, identity, dialOptions } = tunnel;
  let isAccepted = false;
  const request: Request = {
    client,
    startedAt,
    protocol,
    version,
    method: "CONNECT",
    target,
    fields: [],
    login,
    identity,
    channel,
    watchdog,
    dialOptions,
    accept(origin) {
      isAccepted = true;
      return tunnel.accept(origin);
    },
    refuse(error) {
      if (!isAccepted) return tunnel.refuse(error);
      tunnel.onBreak?.(error);
      channel.close(true);
      return Promise.resolve(false);
    },
  };
  return turnedAway ? turnAway(state, request, turnedAway) : serveRequest(state, request);
}
