import { ignore } from "../errors.ts";
import { linger, LINGER_MS, refusal } from "../http/reply.ts";
import type { Connection, WayIn } from "../inbound/connection.ts";
import { writeRefusal } from "../inbound/write_refusal.ts";
import { idleTooLong } from "../io/relay.ts";
import { wayInParser } from "./choose_way_in.ts";
import { readPreamble } from "./preamble.ts";

/** A connection from accept to close. */
export async function serveConnection(connection: Connection, given?: WayIn): Promise<void> {
  const { state: { config }, watchdog, turnedAway } = connection;
  connection.expectRequest();
  if (given) await given(connection);
  else if (!config.balancers && !config.tls || await readPreamble(connection)) {
    const wayIn = await connection.begins(wayInParser(config.settings));
    if (wayIn) await wayIn(connection);
    else if (turnedAway) await writeRefusal(connection, refusal(turnedAway, {}));
  }
  const { channel, client } = connection;
  client.kept.close();
  if (!channel.closed) await watchdog.wait(linger(channel), LINGER_MS, idleTooLong).catch(ignore);
  watchdog.stop();
  channel.close();
}
