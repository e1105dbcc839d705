import { runtime } from "../../../adapters/current.ts";
import { isPermitted } from "../../../adapters/permissions.ts";
import { badOption, usageError } from "../../../core/errors.ts";
import type { Credentials } from "../../../core/http/basic.ts";
import { boolean, credentials, listOf } from "../../../core/options/values.ts";
import { option, phrase } from "../../../core/phrase.ts";
import { LOOPBACK_RULES } from "../../../core/policy/rule.ts";
import type { ProxyRecord, ServeOptions } from "../../../mod.ts";
import { type Delivery, type Inside, isolatingRuntime, startIsolated } from "../../isolate/outside/isolated.ts";
import type { Unrecorded } from "../../isolate/outside/unrecorded.ts";
import { RecordLog } from "../../output/log.ts";
import { say, stderr } from "../../output/streams.ts";
import type { Args } from "../../settings/args.ts";
import { describeLists } from "../../settings/load.ts";
import { Reloader } from "../../settings/reloader.ts";
import type { Gathered } from "../../settings/sources.ts";
import { type ChildOptions, loadStarter, SignalRelay } from "../../system/child.ts";
import { dieOfInterrupt, onSignal } from "../../system/signals.ts";
import { isAmong } from "../../system/variables.ts";
import { check } from "../check.ts";
import { startOwnProxy } from "../start.ts";
import { drain } from "./drain.ts";
import { inheritedRoute } from "./inherited_route.ts";
import { Report } from "./report.ts";
import { Requests } from "./requests.ts";
import { beginSummary, type Summary } from "./summary.ts";
import { prepareTable } from "./table.ts";
import { commandEnvironment } from "./tool_variables.ts";

export async function runCommand({ flags, afterDashes: command }: Args): Promise<number> {
  if (command.length === 0) throw usageError('put the command after "--": underpass run -- COMMAND');
  if (!isPermitted({ name: "env" }) || !isPermitted({ name: "run" })) {
    throw usageError("run needs Deno's --allow-env and --allow-run");
  }
  const reloader = new Reloader(flags);
  const settings = await reloader.load();
  await settings.blame(() => refuseUnusable(settings));
  for (const warning of warningsOf(settings)) say(`warning: ${warning}`);
  if (flags.check) return check(settings);

  describeLists(settings, { onlyIfOdd: true });
  const { isolate: isIsolated = false, failOnDeny, expectDeny, hideEnv, summary: summaryFile } = settings.run;
  const report = new Report({ isIsolated, allowListIn: settings.allowListIn, expectDeny });
  const showTable = prepareTable();
  const writeSummary = await settings.blame(() =>
    summaryFile ? beginSummary(summaryFile, isIsolated ? "isolated" : "variables") : undefined
  );
  const log = new RecordLog(stderr);
  await settings.blame(() => log.configure(settings));
  for (const signal of ["SIGHUP", "SIGUSR1"] as const) onSignal(signal, () => log.reopen());
  const requests = new Requests();
  function onRecord(record: ProxyRecord): unknown {
    return log.write(record, { isNews: report.add(record), wording: report.wording });
  }
  const optionsFrom = (from: Gathered): ServeOptions => ({
    ...proxyOptions(from.options, { flags, isIsolated }),
    onRecord,
  });
  const options = optionsFrom(settings);
  const { server, engine } = await settings.blame(() =>
    startOwnProxy(isIsolated ? isolatingRuntime() : runtime, options)
  );
  engine.state.supervisor = requests;

  const login = loginOf(options);
  const environment = (inside?: Inside): ChildOptions["env"] =>
    commandEnvironment(withLogin(server.url, login), { inside, hidden: hideEnv });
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
  const unrecorded = isolated ? await isolated.close(delivery) : void await drain(server, delivery);
  await server.close({ grace: 0 });
  await log.flush();
  const summary = report.summary(unrecorded, {
    isWatching: engine.state.config.everyone.policy.allow.isDefault,
    status,
  });
  showTable(summary);
  writeSummary?.(summary);
  if (signal === "SIGINT" && await signals.sharesInterrupt()) await stderr.flush().then(dieOfInterrupt);
  return status === 0 && failOnDeny ? statusForRefusals(summary, unrecorded) : status;
}

function statusForRefusals({ unexpectedRefusals }: Summary, unrecorded: Unrecorded | undefined): number {
  const reasons = [
    ...unexpectedRefusals > 0 ? [`${unexpectedRefusals} refused`] : [],
    ...unrecorded?.isReconciled === false ? ["not every connection could be judged"] : [],
  ];
  if (reasons.length === 0) return 0;
  say(`failing because of --fail-on-deny: ${reasons.join(", and ")}`);
  return 1;
}

function warningsOf({ run: { isolate, hideEnv }, runWarnings }: Gathered): string[] {
  const isUnbound = !isolate && isAmong("https_proxy", hideEnv);
  return [
    ...runWarnings,
    ...isUnbound ? ["--hide-env hides the proxy variables, so without --isolate no program uses the proxy"] : [],
  ];
}

function refuseWithoutIsolation({ run }: Gathered): void {
  const needy = (["publish", "allowSocket", "writable", "readable", "hide"] as const).find((name) => run[name]);
  if (needy && !run.isolate) throw usageError(phrase`${option(needy)} goes with --isolate`);
}

/** A server's config may ask things of its clients that the command has no way to give. */
function refuseUnusable(settings: Gathered): void {
  const { options } = settings;
  refuseWithoutIsolation(settings);
  for (const name of ["tlsCert", "proxyProtocol"] as const) {
    if (options[name]) {
      throw badOption(name, "under run, the command speaks plain HTTP to the proxy; leave this out");
    }
  }
  if ((options.users || options.authenticate) && !options.user) {
    throw usageError("these settings require a login; give the command one with --user NAME:PASSWORD");
  }
}

function refuseOtherRun({ run: before }: Gathered, { run: after }: Gathered): void {
  const names = Object.keys(before) as (keyof typeof before)[];
  const changed = names.find((name) => JSON.stringify(before[name]) !== JSON.stringify(after[name]));
  if (changed) throw badOption(changed, "this takes a restart to change");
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
