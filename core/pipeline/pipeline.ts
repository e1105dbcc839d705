import { asProxyError, type ProxyError } from "../errors.ts";
import { watchClient } from "./admitted.ts";
import { decide, refuseLoop } from "./decide.ts";
import { dial } from "./dial.ts";
import { forward } from "./forward.ts";
import { admit, identify } from "./identify.ts";
import type { Allowance } from "./limits.ts";
import { LogEntry } from "./log_entry.ts";
import type { ProxyState } from "./proxy_state.ts";
import type { Incoming, Request } from "./request.ts";
import { tunnel } from "./tunnel.ts";

/** The pipeline of a request, whichever way it came in. It ends in one record, and never rejects. */
export async function serveRequest(state: ProxyState, request: Request): Promise<void> {
  const context = { state, config: state.config, watchdog: request.watchdog };
  const entry = new LogEntry(state.nextId(), request);
  const place = state.supervisor?.requests.add(entry);
  let allowance: Allowance | undefined;
  let failure: ProxyError | undefined;
  try {
    if (state.supervisor) await state.supervisor.onRequest(entry);
    if (state.sandbox) request.target = state.sandbox.meantTarget(request.target);
    refuseLoop(state, request);
    watchClient(request);
    const { user } = await identify(context, request);
    entry.user = user;
    if (!request.obstacle) allowance = admit(context, request.client, user);
    const route = await decide(context, request, { id: entry.id, user });
    entry.found = route.found;
    if (request.message) await forward(context, request, { route, entry, allowance });
    else await tunnel(context, request, { route, entry, allowance, origin: await dial(context, request, route) });
  } catch (error) {
    failure = asProxyError(error);
    await refuse(entry, failure);
    if (failure.code === "connection_terminated" && request.wasClosedByClient?.()) failure = undefined;
  }
  allowance?.release();
  if (place) state.supervisor!.requests.remove(place);
  state.record(entry, failure);
}

/** Refuses a request that the proxy has no room for. A server spends no more on it, and a supervisor wants a verdict. */
export function turnAway(state: ProxyState, request: Request, reason: ProxyError): Promise<void> {
  if (!state.supervisor) return refuseIncoming(state, request, reason);
  request.obstacle = reason;
  return serveRequest(state, request);
}

/** Answers and records what a way in could not make a request of. */
export async function refuseIncoming(state: ProxyState, incoming: Incoming, error: unknown): Promise<void> {
  const entry = new LogEntry(state.nextId(), incoming);
  const failure = asProxyError(error);
  await refuse(entry, failure);
  state.record(entry, failure);
}

async function refuse(entry: LogEntry, error: ProxyError): Promise<void> {
  entry.found = { ...entry.found, ...error.found };
  entry.origin?.channel.close(true);
  if (await entry.incoming.refuse(error)) entry.status = error.status;
}
