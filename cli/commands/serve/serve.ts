import { runtime } from "../../../adapters/current.ts";
import { isPermitted } from "../../../adapters/permissions.ts";
import { usageError } from "../../../core/errors.ts";
import { nearest, quote } from "../../../core/text.ts";
import type { ProxyServer, ServeOptions } from "../../../mod.ts";
import { RecordLog } from "../../output/log.ts";
import { say, stdout } from "../../output/streams.ts";
import type { Args } from "../../settings/args.ts";
import { HELP } from "../../settings/help.ts";
import { describeLists, loadSettings } from "../../settings/load.ts";
import { Reloader } from "../../settings/reloader.ts";
import type { Gathered } from "../../settings/sources.ts";
import { exitStatusFor, onSignal, stopRequested } from "../../system/signals.ts";
import { check } from "../check.ts";
import { startOwnProxy } from "../start.ts";
import { keepHeapSmall } from "./heap.ts";

export async function serveCommand({ flags, words, afterDashes }: Args): Promise<number> {
  rejectWords([...words, ...afterDashes], { hasFlags: Object.keys(flags).length > 0 });
  if (flags.check) return check(await loadSettings(flags));

  // These come first: loading a long list takes a while, and unhandled they end the process or open Node's debugger.
  const log = new RecordLog(stdout);
  let onStarted: (proxy: ProxyServer) => void;
  const started = new Promise<ProxyServer>((resolve) => onStarted = resolve);
  const reloader = new Reloader(flags);
  for (const signal of ["SIGHUP", "SIGUSR1"] as const) onSignal(signal, () => log.reopen());
  onSignal("SIGHUP", () => reloader.request());

  keepHeapSmall();
  const settings = await reloader.load();
  let status = 0;
  // A plain exit would lose the records of open tunnels, and its FIN would make a cut-off stream look whole.
  const stopped = stopRequested((signal) => {
    status = exitStatusFor(signal);
    started.then((proxy) => proxy.close({ grace: 0 }));
  });
  const { server: proxy } = await settings.blame(() => {
    log.configure(settings);
    return startOwnProxy(runtime, withLog(settings, log));
  });
  describeLists(settings);
  announce(proxy, settings);
  onStarted!(proxy);
  reloader.start(settings, (next) => {
    proxy.update(withLog(next, log));
    log.configure(next);
  });

  await stopped;
  const open = proxy.tunnels().length;
  const closed = proxy.close();
  say(open > 0 ? `stopping; waiting for ${open} open (signal again to stop now)` : "stopping");
  await closed;
  await log.flush();
  return status;
}

/** A record that nobody wants is not even made. */
function withLog({ options, log: format, logFile }: Gathered, log: RecordLog): ServeOptions {
  return { ...options, onRecord: format === "none" && !logFile ? undefined : (record) => log.write(record) };
}

function announce({ url, adminUrl }: ProxyServer, { options }: Gathered): void {
  const listen = String(options.listen ?? options.port);
  const everywhere = /^(?:0\.0\.0\.0|\[::\]):/.test(listen) ? " and every other address" : "";
  const login = options.user || options.users || options.authenticate ? " -U NAME:PASSWORD" : "";
  const host = options.allow || options.allowFile ? "ALLOWED_HOST" : "example.com";
  say(`listening on ${url}${everywhere}, with ${runtime.name}; try: curl -x ${url}${login} https://${host}`);
  if (adminUrl) say(`status and metrics on ${adminUrl}`);
  if (!isPermitted({ name: "env" })) say("UNDERPASS_* variables are read only as far as --allow-env permits");
}

function rejectWords([word]: string[], { hasFlags }: { hasFlags: boolean }): void {
  if (word === undefined) return;
  const command = nearest(word, Object.keys(HELP));
  const advice = command
    ? `a command comes first, as in "underpass ${command} ..."`
    : hasFlags
    ? "a flag takes one value; see --help"
    : `the commands are ${Object.keys(HELP).join(", ")}`;
  // A stray word may be the second half of a login.
  throw usageError(
    `unexpected ${command || /^[\w-]+(?:\.[\w-]+)+$|^\d+$/.test(word) ? quote(word) : "argument"}; ${advice}`,
  );
}
