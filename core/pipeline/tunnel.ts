import { type ProxyError, throwLost, withFindings } from "../errors.ts";
import { DONE } from "../io/channel.ts";
import { parserFor } from "../io/parser.ts";
import { idleTooLong, relay } from "../io/relay.ts";
import { clientHello, notTls } from "../policy/client_hello.ts";
import { judgeByRules, type Policy } from "../policy/policy.ts";
import { parseHost, type Target } from "../policy/target.ts";
import type { Origin } from "../outbound/origin.ts";
import { quote } from "../text.ts";
import { type Admitted, reached, relayOptions } from "./admitted.ts";
import { requiresTls } from "./decide.ts";
import type { Context } from "./proxy_state.ts";
import type { Request } from "./request.ts";

/** Says yes, and carries bytes in both directions. */
export async function tunnel(
  context: Context,
  request: Request,
  admitted: Admitted & { origin: Origin },
): Promise<void> {
  const { config, watchdog } = context;
  const { entry, origin, route } = admitted;
  reached(context, entry, origin);
  request.client.kept.drop();
  entry.status = 200;
  const accepted = request.accept(origin);
  if (accepted !== DONE) await watchdog.wait(accepted.catch(throwLost), config.settings.idleTimeout, idleTooLong);
  if (requiresTls(config, request.target)) await checkHello(context, request, route.policy);
  const options = relayOptions(context, admitted);
  return origin.oversee?.(request.channel, options) ?? relay(request.channel, origin.channel, options);
}

/** Nothing passes in either direction until the client has shown a hello for the target (draft §6). */
async function checkHello({ config, watchdog }: Context, { channel, target }: Request, policy: Policy): Promise<void> {
  const hello = await watchdog.wait(
    channel.parse(parserFor(clientHello())),
    config.settings.headTimeout,
    () => notTls("no hello came in time"),
  ).catch((error) => {
    throw withFindings(error, { rule: "require-tls" });
  });
  if (!hello) throw notTls("the client closed before its hello");
  const mismatch = checkServerName(hello.serverName, target, policy);
  if (mismatch) throw mismatch;
  channel.unread(hello.bytes);
}

function checkServerName(serverName: string | undefined, target: Target, policy: Policy): ProxyError | undefined {
  if (serverName === undefined) return target.address ? undefined : notTls("the hello names no server");
  const named = /^[\x21-\x7e]+$/.test(serverName) ? parseHost(serverName) : undefined;
  if (named?.host === target.host) return undefined;
  if (named && target.address && !judgeByRules(policy, { ...named, port: target.port }).refusal) return undefined;
  return notTls(`the hello names ${quote(serverName)}`);
}
