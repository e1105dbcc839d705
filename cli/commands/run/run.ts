import { runtime } from "../../../adapters/current.ts";
import { usageError } from "../../../core/errors.ts";
import { type Parsed, parseOptions } from "../../../core/options/table.ts";
import { boolean, credentials, listOf } from "../../../core/options/values.ts";
import type { Exchange } from "../../../core/path/exchange.ts";
import { LOOPBACK_RULES } from "../../../core/policy/rule.ts";
import { startProxy } from "../../../library/serve.ts";
import type { ServeOptions } from "../../../mod.ts";
import { RecordLog } from "../../output/log.ts";
import { stderr } from "../../output/streams.ts";
import type { Args } from "../../settings/args.ts";
import { RUN_FLAGS } from "../../settings/flags.ts";
import { describeLists, loadSettings } from "../../settings/load.ts";
import { onSignal } from "../../system/signals.ts";
import { isPermitted, variable } from "../../system/variables.ts";
import { check } from "../check.ts";
import { loadStarter, passSignalsTo } from "./child.ts";
import { flush, MAX_FLUSH_MS } from "./flush.ts";
import { inheritedRoute } from "./inherited_route.ts";
import { runIsolated } from "./isolate/host.ts";
import { Report } from "./report.ts";
import { commandEnvironment } from "./tool_variables.ts";

export async function runCommand({ flags: given, afterDashes: command }: Args): Promise<number> {
  if (command.length === 0) throw usageError('put the command after "--": underpass run -- COMMAND');
  if (!isPermitted({ name: "env" }) || !isPermitted({ name: "run" })) {
    throw usageError("run needs Deno's --allow-env and --allow-run");
  }
  const { own, flags } = splitFlags(given);
  const settings = await loadSettings(flags);
  await settings.blame(() => refuseUnusable(settings.options));
  if (flags.check) return check(settings);

  describeLists(settings, { onlyIfOdd: true });
  const report = new Report({ isIsolated: Boolean(own.isolate) });
  const log = new RecordLog(stderr);
  await settings.blame(() => log.configure(settings));
  for (const signal of ["SIGHUP", "SIGUSR1"] as const) onSignal(signal, () => log.reopen());
  const options = proxyOptions(settings.options, { flags, isIsolated: Boolean(own.isolate) });
  options.onRecord = (record) => log.write(report.add(record));
  const { server, engine } = await settings.blame(() => startProxy(runtime, options));

  const url = withLogin(server.url, options);
  const status = own.isolate
    ? await runIsolated(command, { ...own, url, engine, settings, onLookup: (name) => report.addLookup(name) })
    : await runBehindVariables(command, url);
  await flush(server.close({ grace: 2 * MAX_FLUSH_MS }), () => [...engine.shared.open].some(isUploadHeldUp));
  await server.close({ grace: 0 });
  await log.flush();
  report.print();
  return status === 0 && own.failOnDeny ? report.statusForRefusals() : status;
}

/** By a slow server, or by --max-bandwidth. */
function isUploadHeldUp({ attempt, origin }: Exchange): boolean {
  return origin!.channel.isWriting || attempt.channel!.isSleeping;
}

/** A variable that asks for safety must not be passed over, so the two switches are read from there too. */
function splitFlags({ isolate, failOnDeny, publish, allowSocket, ...flags }: Args["flags"]): {
  own: Parsed<typeof RUN_FLAGS>;
  flags: Args["flags"];
} {
  isolate ??= variable("UNDERPASS_ISOLATE") || undefined;
  failOnDeny ??= variable("UNDERPASS_FAIL_ON_DENY") || undefined;
  const own = parseOptions(RUN_FLAGS, { isolate, failOnDeny, publish, allowSocket });
  if (!own.isolate && (publish || allowSocket)) {
    throw usageError(`\`${publish ? "publish" : "allowSocket"}\` goes with --isolate`);
  }
  return { own, flags };
}

/** A server's config may ask things of its clients that the command has no way to give. */
function refuseUnusable(options: ServeOptions): void {
  for (const name of ["tlsCert", "proxyProtocol"] as const) {
    if (options[name]) {
      throw usageError(`\`${name}\`: under run, the command speaks plain HTTP to the proxy; leave this out`);
    }
  }
  if ((options.users || options.authenticate) && !options.user) {
    throw usageError("these settings require a login; give the command one with --user NAME:PASSWORD");
  }
}

function proxyOptions(
  given: ServeOptions,
  { flags, isIsolated }: { flags: Args["flags"]; isIsolated: boolean },
): ServeOptions {
  // The ports in a shared config file are the server's. Only a flag moves this proxy off a free one.
  const { listen = flags.port ?? 0, admin } = flags;
  // The loopback that is meant is this machine's, and not an upstream's.
  const isLoopbackHere = isIsolated || boolean(given.allowLoopback ?? false);
  const direct = [...listOf(given.direct ?? []), ...isLoopbackHere ? LOOPBACK_RULES : []];
  const options = { ...given, direct, listen, port: undefined, admin } as ServeOptions;
  return { ...options, decide: inheritedRoute(options) };
}

/** If a login is required, the command is given the first `--user`. */
function withLogin(url: string, { user = [] }: ServeOptions): string {
  const [first] = listOf(user);
  if (first === undefined) return url;
  const { username, password } = credentials(first);
  return url.replace("://", `://${encodeURIComponent(username)}:${encodeURIComponent(password)}@`);
}

async function runBehindVariables(command: string[], url: string): Promise<number> {
  const start = await loadStarter();
  passSignalsTo((signal) => child.kill(signal));
  const child = start(command, { env: commandEnvironment(url, { isIsolated: false }) });
  return child.status;
}
