import { runtime } from "../../../adapters/current.ts";
import { usageError } from "../../../core/errors.ts";
import type { Credentials } from "../../../core/http/basic.ts";
import { type Parsed, parseOptions } from "../../../core/options/table.ts";
import { boolean, credentials, listOf } from "../../../core/options/values.ts";
import type { Exchange } from "../../../core/path/exchange.ts";
import { LOOPBACK_RULES } from "../../../core/policy/rule.ts";
import { startProxy } from "../../../library/serve.ts";
import type { ServeOptions } from "../../../mod.ts";
import { isolatingRuntime, startIsolated } from "../../isolate/outside/isolated.ts";
import { flush, MAX_FLUSH_MS } from "../../output/flush.ts";
import { RecordLog } from "../../output/log.ts";
import { stderr } from "../../output/streams.ts";
import type { Args } from "../../settings/args.ts";
import { RUN_FLAGS } from "../../settings/flags.ts";
import { describeLists, loadSettings } from "../../settings/load.ts";
import { type ChildOptions, loadStarter, SignalRelay } from "../../system/child.ts";
import { dieOfInterrupt, onSignal } from "../../system/signals.ts";
import { isPermitted, variable } from "../../system/variables.ts";
import { check } from "../check.ts";
import { inheritedRoute } from "./inherited_route.ts";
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
  const host = own.isolate ? isolatingRuntime() : runtime;
  const { server, engine } = await settings.blame(() => startProxy(host, options));

  const login = loginOf(options);
  const environment = (ownHosts?: string[]): ChildOptions["env"] =>
    commandEnvironment(withLogin(server.url, login), ownHosts);
  const signals = new SignalRelay();
  const isolated = own.isolate
    ? await startIsolated(command, { ...own, url: server.url, login, engine, settings, environment })
    : undefined;
  const child = isolated ?? (await loadStarter())(command, { env: environment() });
  signals.passTo(child);
  const { status, signal } = await child.ended;

  await flush(server.close({ grace: 2 * MAX_FLUSH_MS }), () => [...engine.shared.open].some(isUploadHeldUp));
  await server.close({ grace: 0 });
  const misses = await isolated?.close();
  await log.flush();
  report.print(misses, { isWatching: engine.shared.config.everyone.policy.allow.isDefault });
  if (signal === "SIGINT" && signals.sharedInterrupt) await stderr.flush().then(dieOfInterrupt);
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
function loginOf({ user = [] }: ServeOptions): Credentials | undefined {
  return listOf(user).slice(0, 1).map(credentials)[0];
}

function withLogin(url: string, login: Credentials | undefined): string {
  return login
    ? url.replace("://", `://${encodeURIComponent(login.username)}:${encodeURIComponent(login.password)}@`)
    : url;
}
