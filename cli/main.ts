/**
 * The `underpass` command. Importing this module runs it.
 *
 * @module
 */

import process from "node:process";
import { runtime } from "../adapters/current.ts";
import { codeOf } from "../adapters/errors.ts";
import { versionWarning } from "../adapters/versions.ts";
import { fullReason, ignore, messageOf, ProxyError } from "../core/errors.ts";
import type { Table } from "../core/options/table.ts";
import { explainCommand } from "./commands/explain.ts";
import { learnCommand } from "./commands/learn.ts";
import { runCommand } from "./commands/run/run.ts";
import { serveCommand } from "./commands/serve/serve.ts";
import { connectCommand } from "./commands/tunnel/connect.ts";
import { forwardCommand } from "./commands/tunnel/forward.ts";
import { helperCommand } from "./isolate/inside/helper.ts";
import { HELPER_COMMAND } from "./isolate/helper_protocol.ts";
import { print, say, stderr } from "./output/streams.ts";
import { isHashThread } from "./passwords/hash_thread.ts";
import { type Args, readArgs } from "./settings/args.ts";
import { CONNECT_FLAGS, EXPLAIN_FLAGS, FORWARD_FLAGS, RUN_FLAGS, SERVE_FLAGS } from "./settings/flags.ts";
import { HELP } from "./settings/help.ts";
import { inCliTerms } from "./settings/sources.ts";
import { forgetBunDotenv } from "./system/bun_dotenv.ts";
import { onSignal } from "./system/signals.ts";
import { VERSION } from "./version.ts";

type Name = keyof typeof HELP;

const COMMANDS: Record<Name, [flags: Table, run: (args: Args) => Promise<number>]> = {
  serve: [SERVE_FLAGS, serveCommand],
  run: [{ ...SERVE_FLAGS, ...RUN_FLAGS }, runCommand],
  explain: [{ ...SERVE_FLAGS, ...EXPLAIN_FLAGS }, explainCommand],
  learn: [{}, learnCommand],
  connect: [CONNECT_FLAGS, connectCommand],
  forward: [FORWARD_FLAGS, forwardCommand],
};

async function dispatch(argv: string[]): Promise<number> {
  if (argv[0] === HELPER_COMMAND) return helperCommand();
  forgetBunDotenv();
  if (argv[0] === "help") return dispatch([...argv.slice(1), "--help"]);
  const isNamed = Object.hasOwn(COMMANDS, argv[0] ?? "");
  const name = isNamed ? argv[0] as Name : "serve";
  const [flags, run] = COMMANDS[name];
  const args = readArgs(argv.slice(isNamed ? 1 : 0), flags, { takesCommand: name === "run" });
  const warning = versionWarning() ?? runtime.warning?.();
  if (warning) say(warning);
  if (!args.wants) return run(args);
  await print(args.wants === "help" ? HELP[name] : VERSION);
  return 0;
}

/** 2 for a usage or config error, 1 for any other. */
function report(error: unknown): number {
  // The reader of a result has seen enough, as `head` does.
  if (codeOf(error) === "EPIPE") return 0;
  const isUsage = error instanceof ProxyError && error.code === "proxy_configuration_error" && !error.receivedStatus;
  say(isUsage ? inCliTerms(error) : error instanceof ProxyError ? fullReason(error) : messageOf(error));
  return isUsage ? 2 : 1;
}

if (!isHashThread) {
  // Old scripts send this after rotating a log. Unhandled, it ends Deno and Bun, and opens Node's debugger.
  onSignal("SIGUSR1", ignore);
  dispatch(process.argv.slice(2)).catch(report).then(async (status) => {
    await stderr.flush();
    process.exit(status);
  });
}
