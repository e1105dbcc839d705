import { asProxyError, ignore, type ProxyError } from "../errors.ts";
import { linger, LINGER_MS } from "../http/reply.ts";
import { idleTooLong } from "../io/relay.ts";
import type { Connection } from "./connection.ts";
import { decide } from "./decide.ts";
import { dial } from "./dial.ts";
import { forward } from "./forward.ts";
import { identify } from "./identify.ts";
import { readRequest } from "./read_request.ts";
import { refuse } from "./refuse.ts";
import { tunnel } from "./tunnel.ts";

/** The path of a request. Gives true if another may follow on the same connection. */
async function serveRequest(connection: Connection): Promise<boolean | void> {
  const request = await readRequest(connection);
  if (!request) return;
  const profile = await identify(connection, request);
  const route = await decide(connection, request, profile);
  if (request.path !== undefined) return forward(connection, request, route);
  connection.kept.close();
  const origin = await dial(connection, request, route); // resolves and vets first
  return tunnel(connection, origin, { target: request.target, policy: profile.policy }); // replies and pumps
}

/** A connection from accept to close. Each request ends in one record, however it ends. */
export async function serveConnection(connection: Connection): Promise<void> {
  for (let keepAlive: boolean | void = true; keepAlive;) {
    let failure: ProxyError | undefined;
    try {
      keepAlive = await serveRequest(connection);
    } catch (error) {
      failure = asProxyError(error);
      keepAlive = await refuse(connection, failure);
    }
    connection.finishRequest(failure);
  }
  connection.kept.close();
  if (!connection.client.closed) {
    await connection.watchdog.wait(linger(connection.client), LINGER_MS, idleTooLong).catch(ignore);
  }
  connection.close();
}
