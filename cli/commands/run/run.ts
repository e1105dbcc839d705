import { runtime } from "../../../adapters/current.ts";
import { isPermitted } from "../../../adapters/permissions.ts";
import { usageError } from "../../../core/errors.ts";
import type { Credentials } from "../../../core/http/basic.ts";
import { boolean, credentials, listOf } from "../../../core/options/values.ts";
import { LOOPBACK_RULES } from "../../../core/policy/rule.ts";
import { startProxy } from "../../../library/serve.ts";
import type { ProxyRecord, ServeOptions } from "../../../mod.ts";
import { type Delivery, type Inside, isolatingRuntime, startIsolated } from "../../isolate/outside/isolated.ts";
import { RecordLog } from "../../output/log.ts";
import { reportRouting } from "../../output/routing.ts";
import { stderr } from "../../output/streams.ts";
import type { Args } from "../../settings/args.ts";
import { describeLists } from "../../settings/load.ts";
import { Reloader } from "../../settings/reloader.ts";
import type { Gathered } from "../../settings/sources.ts";
import { type ChildOptions, loadStarter, SignalRelay } from "../../system/child.ts";
import { dieOfInterrupt, onSignal } from "../../system/signals.ts";
import { variable } from "../../system/variables.ts";
import { check } from "../check.ts";
import { drain } from "./drain.ts";
import { inheritedRoute } from "./inherited_route.ts";
import { Report } from "./report.ts";
import { Requests } from "./requests.ts";
import { commandEnvironment } from "./tool_variables.ts";

export async function runCommand({ flags, afterDashes: command }: Args): Promise<number> {
  if (command.length === 0) throw usageError('put the command after "--": underpass run -- COMMAND');
  if (!isPermitted({ name: "env" }) || !isPermitted({ name: "run" })) {
    throw usageError("run needs Deno's --allow-env and --allow-run");
  }
  const reloader = new Reloader(flags);
  const settings = await reloader.load();
  await settings.blame(() => refuseUnusable(settings));
  if (flags.check) return check(settings);

  describeLists(settings, { onlyIfOdd: true });
  const { isolate: isIsolated = false, failOnDeny } = settings.run;
  const report = new Report({ isIsolated, allowListIn: allowListIn(settings, flags) });
  const log = new RecordLog(stderr);
  await settings.blame(() => log.configure(settings));
  for (const signal of ["SIGHUP", "SIGUSR1"] as const) onSignal(signal, () => log.reopen());
  const requests = new Requests();
  function onRecord(record: ProxyRecord): unknown {
    const { noted, isNews } = report.add(record);
    return log.write(noted, { isNews });
  }
  const optionsFrom = (from: Gathered): ServeOptions => ({
    ...proxyOptions(from.options, { flags, isIsolated }),
    onRecord,
  });
  const options = optionsFrom(settings);
  const { server, engine } = await settings.blame(() => startProxy(isIsolated ? isolatingRuntime() : runtime, options));
  reportRouting(engine.state);
  onSignal("SIGHUP", () => engine.state.logins.clear());
  // The log has its own wait, and says what it could not write.
  engine.state.savingMs = 0;
  engine.state.supervisor = requests;

  const login = loginOf(options);
  const environment = (inside?: Inside): ChildOptions["env"] =>
    commandEnvironment(withLogin(server.url, login), inside);
  const signals = new SignalRelay();
  const isolated = isIsolated
    ? await startIsolated(command, { url: server.url, login, engine, settings, environment })
    : undefined;
  if (isolated) requests.programs.findOwners = isolated.findOwners;
  const child = isolated ?? (await loadStarter())(command, { env: environment() });
  signals.passTo(child);
  reloader.start(settings, (next) => {
    refuseUnusable(next);
    refuseOtherRun(settings, next);
    const apply = (): void => (server.update(optionsFrom(next)), log.configure(next));
    return isolated ? isolated.reload(next, apply) : apply();
  });
  const { status, signal } = await child.ended;

  const delivery: Delivery = {
    isSending: () => requests.isSending(),
    hasUndelivered: () => requests.hasUndelivered(),
    isImpatient: () => signals.isImpatient,
  };
  const misses = isolated ? await isolated.close(delivery) : void await drain(server, delivery);
  await server.close({ grace: 0 });
  await log.flush();
  report.print(misses, { isWatching: engine.state.config.everyone.policy.allow.isDefault });
  if (signal === "SIGINT" && await signals.sharesInterrupt()) await stderr.flush().then(dieOfInterrupt);
  return status === 0 && failOnDeny ? report.statusForRefusals(misses) : status;
}

function allowListIn({ options, config }: Gathered, flags: Args["flags"]): string | undefined {
  if (flags.allow || options.allow === undefined) return undefined;
  return variable("UNDERPASS_ALLOW") === undefined ? `allow in ${config}` : "UNDERPASS_ALLOW";
}

function refuseWithoutIsolation({ run }: Gathered): void {
  const needy = (["publish", "allowSocket", "writable", "hide"] as const).find((name) => run[name]);
  if (needy && !run.isolate) throw usageError(`\`${needy}\` goes with --isolate`);
}

/** A server's config may ask things of its clients that the command has no way to give. */
function refuseUnusable(settings: Gathered): void {
  const { options } = settings;
  refuseWithoutIsolation(settings);
  for (const name of ["tlsCert", "proxyProtocol"] as const) {
    if (options[name]) {
      throw usageError(`\`${name}\`: under run, the command speaks plain HTTP to the proxy; leave this out`);
    }
  }
  if ((options.users || options.authenticate) && !options.user) {
    throw usageError("these settings require a login; give the command one with --user NAME:PASSWORD");
  }
}

function refuseOtherRun({ run: before }: Gathered, { run: after }: Gathered): void {
  const names = Object.keys(before) as (keyof typeof before)[];
  const changed = names.find((name) => JSON.stringify(before[name]) !== JSON.stringify(after[name]));
  if (changed) throw usageError(`\`${changed}\`: this takes a restart to change`);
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
