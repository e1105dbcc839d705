import { runtime } from "../../../adapters/current.ts";
import { messageOf, usageError } from "../../../core/errors.ts";
import { nearest, quote } from "../../../core/text.ts";
import { type ProxyServer, serve } from "../../../mod.ts";
import { recordWriter } from "../../output/log.ts";
import { say, stdout } from "../../output/streams.ts";
import type { Args } from "../../settings/args.ts";
import { HELP } from "../../settings/help.ts";
import { loadSettings } from "../../settings/load.ts";
import type { Gathered } from "../../settings/sources.ts";
import { onSignal, stopRequested } from "../../system/signals.ts";
import { isPermitted } from "../../system/variables.ts";
import { check } from "../check.ts";
import { keepHeapSmall } from "./heap.ts";

export async function serveCommand({ flags, words, afterDashes }: Args): Promise<number> {
  rejectWords([...words, ...afterDashes]);
  const settings = await loadSettings(flags);
  if (flags.check) return check(settings);

  keepHeapSmall();
  const stopped = stopRequested();
  const { options, log, blame } = settings;
  const proxy = await blame(() => serve({ ...options, onRecord: recordWriter(stdout, log) }));
  onSignal("SIGHUP", () => reload(proxy, flags));
  announce(proxy, settings);

  await stopped;
  const open = proxy.tunnels().length;
  const closed = proxy.close();
  say(open > 0 ? `stopping; waiting for ${open} open (signal again to stop now)` : "stopping");
  await closed;
  await stdout.flush();
  if (stdout.unwritten > 0) say(`${stdout.unwritten} records could not be written`);
  return 0;
}

async function reload(proxy: ProxyServer, flags: Args["flags"]): Promise<void> {
  try {
    const { options, log, blame } = await loadSettings(flags);
    await blame(() => proxy.update({ ...options, onRecord: recordWriter(stdout, log) }));
    say("reloaded");
  } catch (error) {
    say(`not reloaded, the old settings stay: ${messageOf(error)}`);
  }
}

function announce({ url, adminUrl }: ProxyServer, { options }: Gathered): void {
  const listen = String(options.listen ?? options.port);
  const everywhere = /^(?:0\.0\.0\.0|\[::\]):/.test(listen) ? " and every other address" : "";
  const login = options.user || options.users || options.authenticate ? " -U NAME:PASSWORD" : "";
  say(`listening on ${url}${everywhere}, with ${runtime.name}; try: curl -x ${url}${login} https://example.com`);
  if (adminUrl) say(`status and metrics on ${adminUrl}`);
  if (!isPermitted({ name: "env" })) say("UNDERPASS_* variables are read only as far as --allow-env permits");
}

function rejectWords([word]: string[]): void {
  if (word === undefined) return;
  const command = nearest(word, Object.keys(HELP));
  const advice = command
    ? `a command comes first, as in "underpass ${command} ..."`
    : "a flag takes one value; see --help";
  // A stray word may be the second half of a login.
  throw usageError(
    `unexpected ${command || /^[\w-]+(?:\.[\w-]+)+$|^\d+$/.test(word) ? quote(word) : "argument"}; ${advice}`,
  );
}
