import { asProxyError, type ProxyError } from "../errors.ts";
import { watchClient } from "./carriage.ts";
import { decide, refuseLoop } from "./decide.ts";
import { dial } from "./dial.ts";
import { Exchange } from "./exchange.ts";
import { forward } from "./forward.ts";
import { admit, identify } from "./identify.ts";
import type { Allowance } from "./limits.ts";
import type { Attempt, Request } from "./request.ts";
import type { Shared } from "./shared.ts";
import { tunnel } from "./tunnel.ts";

/** The path of a request, whichever way it came in. It ends in one record, and never rejects. */
export async function serveRequest(shared: Shared, request: Request): Promise<void> {
  const context = { shared, config: shared.config, watchdog: request.watchdog };
  const exchange = new Exchange(shared.nextId(), request);
  let allowance: Allowance | undefined;
  let failure: ProxyError | undefined;
  try {
    if (shared.meantTarget) request.target = shared.meantTarget(request.target);
    refuseLoop(shared, request);
    watchClient(request);
    const { user } = await identify(context, request);
    exchange.user = user;
    allowance = admit(context, request.client, user);
    const route = await decide(context, request, { id: exchange.id, user });
    exchange.found = route.found;
    if (request.message) await forward(context, request, { route, exchange, allowance });
    else await tunnel(context, request, { route, exchange, allowance, origin: await dial(context, request, route) });
  } catch (error) {
    failure = asProxyError(error);
    await refuse(exchange, failure);
    if (failure.code === "connection_terminated" && request.wasClosedByClient?.()) failure = undefined;
  }
  allowance?.release();
  shared.record(exchange, failure);
}

/** Answers and records what a way in could not make a request of. */
export async function refuseAttempt(shared: Shared, attempt: Attempt, error: unknown): Promise<void> {
  const exchange = new Exchange(shared.nextId(), attempt);
  const failure = asProxyError(error);
  await refuse(exchange, failure);
  shared.record(exchange, failure);
}

async function refuse(exchange: Exchange, error: ProxyError): Promise<void> {
  exchange.found = { ...exchange.found, ...error.found };
  exchange.origin?.channel.close(true);
  if (await exchange.attempt.refuse(error)) exchange.status = error.status;
}
