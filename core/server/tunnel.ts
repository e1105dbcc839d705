import { type ProxyError, throwLost } from "../errors.ts";
import { established } from "../http/reply.ts";
import type { Channel } from "../io/channel.ts";
import { parserFor } from "../io/parser.ts";
import { idleTooLong, relay } from "../io/relay.ts";
import { clientHello, notTls } from "../policy/client_hello.ts";
import { judgeByRules, type Policy } from "../policy/policy.ts";
import { parseHost, type Target } from "../policy/target.ts";
import type { Origin } from "../route/origin.ts";
import { quote } from "../text.ts";
import type { Connection } from "./connection.ts";
import { requiresTls } from "./decide.ts";

interface Permit {
  target: Target;
  policy: Policy;
}

/** Answers a CONNECT with 200 and carries its bytes. */
export async function tunnel(connection: Connection, origin: Origin, permit: Permit): Promise<void> {
  const { client, config, watchdog } = connection;
  connection.begin().status = 200;
  const reply = client.write(established(client, connection.version));
  await watchdog.wait(reply.catch(throwLost), config.settings.idleTimeout, idleTooLong);
  if (requiresTls(config, permit.target)) await checkHello(connection, permit);
  return splice(connection, origin.channel);
}

/** From here on, the connection is nothing but bytes in both directions. */
export function splice(connection: Connection, origin: Channel): Promise<void> {
  return relay(connection.client, origin, connection.relayOptions());
}

/** Nothing passes in either direction until the client has shown a hello for the target (draft §6). */
async function checkHello(connection: Connection, permit: Permit): Promise<void> {
  const { client, config, watchdog } = connection;
  const exchange = connection.begin();
  const allowedBy = exchange.rule;
  exchange.rule = "require-tls";
  const hello = await watchdog.wait(
    client.parse(parserFor(clientHello())),
    config.settings.headTimeout,
    () => notTls("no hello came in time"),
  );
  if (!hello) throw notTls("the client closed before its hello");
  const mismatch = checkServerName(hello.serverName, permit);
  if (mismatch) throw mismatch;
  exchange.rule = allowedBy;
  client.unread(hello.bytes);
}

function checkServerName(serverName: string | undefined, { target, policy }: Permit): ProxyError | undefined {
  if (serverName === undefined) return target.address ? undefined : notTls("the hello names no server");
  const named = /^[\x21-\x7e]+$/.test(serverName) ? parseHost(serverName) : undefined;
  if (named?.host === target.host) return undefined;
  if (named && target.address && !judgeByRules(policy, { ...named, port: target.port }).refusal) return undefined;
  return notTls(`the hello names ${quote(serverName)}`);
}
