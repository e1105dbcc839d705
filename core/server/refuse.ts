import type { ProxyError } from "../errors.ts";
import { LINGER_MS, refusal } from "../http/reply.ts";
import { idleTooLong } from "../io/relay.ts";
import type { Connection } from "./connection.ts";

/** Tells the client why its request failed, if it can still be told. Gives true if another request may follow. */
export async function refuse(connection: Connection, error: ProxyError): Promise<boolean> {
  const { client, exchange, version, watchdog } = connection;
  connection.origin?.close(true);
  if (connection.message?.isAnswered) return false;
  // A browser would take an unasked 408 for the answer to its next request.
  const isUnasked = !exchange && !connection.turnedAway;
  if (exchange?.status !== undefined || connection.inTlsHandshake || isUnasked) {
    // A reply has begun, and only a reset says that it is not whole.
    client.close(exchange?.status !== undefined);
  }
  if (client.closed) return false;

  if (exchange) exchange.status = error.status;
  const keepAlive = connection.mayRetryLogin;
  try {
    const reply = refusal(error, { version, keepAlive, method: exchange?.method });
    await watchdog.wait(client.write(reply), LINGER_MS, idleTooLong);
    return keepAlive;
  } catch {
    client.close();
    return false;
  }
}
