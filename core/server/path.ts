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

/** The path of a connection, from accept to close. */
export async function serveConnection(connection: Connection): Promise<void> {
  for (let keepAlive = true; keepAlive;) {
    let failure: ProxyError | undefined;
    try {
      const request = await readRequest(connection);
      if (!request) break;
      const profile = await identify(connection, request);
      const route = await decide(connection, request, profile);
      const origin = await dial(connection, request, route); // resolves and vets first
      keepAlive = request.path === undefined
        ? await tunnel(connection, origin, { target: request.target, policy: profile.policy })
        : await forward(connection, origin, request);
    } catch (error) {
      failure = asProxyError(error);
      keepAlive = await refuse(connection, failure);
    }
    connection.finishRequest(failure); // writes the record
  }
  if (!connection.client.closed) {
    await connection.watchdog.wait(linger(connection.client), LINGER_MS, idleTooLong).catch(ignore);
  }
  connection.close();
}
