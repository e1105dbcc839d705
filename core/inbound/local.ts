import type { ProxyError } from "../errors.ts";
import { DONE } from "../io/channel.ts";
import { refuseAttempt, serveRequest } from "../path/path.ts";
import type { Request, Wishes } from "../path/request.ts";
import type { Target } from "../policy/target.ts";
import type { Origin } from "../route/origin.ts";
import type { WayIn } from "./connection.ts";

export interface LocalCaller {
  wishes?: Wishes;
  onAccept(origin: Origin): void;
  /** Before `onAccept`, this is the refusal. After it, it says why the tunnel broke. */
  onFailure(error: ProxyError): void;
}

/** The way in for code in the same process, which needs no wire to say where it wants to go. */
export function localWayIn(target: Target, { wishes, onAccept, onFailure }: LocalCaller): WayIn {
  return async ({ shared, client, channel, watchdog, turnedAway }) => {
    let isAccepted = false;
    const request: Request = {
      client,
      startedAt: performance.now(),
      protocol: "client",
      method: "CONNECT",
      target,
      fields: [],
      version: "1.1",
      channel,
      watchdog,
      wishes,
      accept(origin) {
        isAccepted = true;
        onAccept(origin);
        return DONE;
      },
      refuse(error) {
        onFailure(error);
        channel.close(true);
        return Promise.resolve(!isAccepted);
      },
    };
    await (turnedAway ? refuseAttempt(shared, request, turnedAway) : serveRequest(shared, request));
  };
}
