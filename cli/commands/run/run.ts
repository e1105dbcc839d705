import { spawn } from "node:child_process";
import process from "node:process";
import { isatty } from "node:tty";
import { codeOf } from "../../../adapters/errors.ts";
import { messageOf, usageError } from "../../../core/errors.ts";
import { credentials, listOf } from "../../../core/options/values.ts";
import { authority } from "../../../core/policy/target.ts";
import { printable, quote } from "../../../core/text.ts";
import { type ProxyRecord, serve, type ServeOptions } from "../../../mod.ts";
import { formatSize, recordWriter } from "../../output/log.ts";
import { say, stderr } from "../../output/streams.ts";
import { outcomeOf, Tally } from "../../output/tally.ts";
import type { Args } from "../../settings/args.ts";
import { loadSettings } from "../../settings/load.ts";
import { exitStatusFor, onSignal } from "../../system/signals.ts";
import { isPermitted } from "../../system/variables.ts";
import { check } from "../check.ts";
import { inheritedRoute } from "./inherited_route.ts";

const MAX_TABLE_ROWS = 10_000;
/** The command's own tunnels end with it. Those of anything it left running are not waited for. */
const GRACE_AFTER_EXIT = "2500ms";

export async function runCommand({ flags, words, afterDashes: command }: Args): Promise<number> {
  if (words.length > 0 || command.length === 0) {
    throw usageError('put the command after "--": underpass run -- COMMAND');
  }
  if (!isPermitted({ name: "env" }) || !isPermitted({ name: "run" })) {
    throw usageError("run needs Deno's --allow-env and --allow-run");
  }
  const settings = await loadSettings(flags);
  await settings.blame(() => refuseUnusable(settings.options));
  if (flags.check) return check(settings);

  const tally = new Tally(MAX_TABLE_ROWS);
  const write = recordWriter(stderr, settings.log);
  const onRecord = (record: ProxyRecord): unknown => {
    const { host, port } = record;
    if (host && port) tally.add({ ...record, host, port }, outcomeOf(record));
    return write?.(record);
  };
  // The ports in a shared config file are the server's. Only a flag moves this proxy off a free one.
  const { listen = flags.port ?? 0, admin } = flags;
  const options = {
    ...settings.options,
    decide: inheritedRoute(settings.options),
    listen,
    port: undefined,
    admin,
    onRecord,
  };
  const proxy = await settings.blame(() => serve(options as ServeOptions));

  const status = await runChild(command, withLogin(proxy.url, settings.options));
  await proxy.close({ grace: GRACE_AFTER_EXIT });
  printTable(tally);
  return status;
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

/** If a login is required, the command is given the first `--user`. */
function withLogin(url: string, { user = [] }: ServeOptions): string {
  const [first] = listOf(user);
  if (first === undefined) return url;
  const { username, password } = credentials(first);
  return url.replace("://", `://${encodeURIComponent(username)}:${encodeURIComponent(password)}@`);
}

function runChild([program, ...args]: string[], url: string): Promise<number> {
  // Exceptions, other proxies and our own logins would all be ways round this proxy.
  const isWithheld = (name: string): boolean =>
    /^(?:no_proxy|all_proxy|UNDERPASS_UPSTREAM|UNDERPASS_USER)$/i.test(name);
  const inherited = Object.fromEntries(Object.entries(process.env).filter(([name]) => !isWithheld(name)));
  const proxies = { HTTPS_PROXY: url, HTTP_PROXY: url, https_proxy: url, http_proxy: url, NODE_USE_ENV_PROXY: "1" };
  return new Promise<number>((resolve, reject) => {
    // A terminal sends Ctrl-C and Ctrl-\ to the command itself, and many commands take a second one for "force".
    for (const signal of ["SIGINT", "SIGQUIT"] as const) onSignal(signal, () => isatty(0) || child.kill(signal));
    for (const signal of ["SIGTERM", "SIGHUP", "SIGUSR2"] as const) onSignal(signal, () => child.kill(signal));
    const child = spawn(program, args, { stdio: "inherit", env: { ...inherited, ...proxies } })
      .on("error", reject).on("exit", (code, signal) => resolve(code ?? exitStatusFor(signal!)));
  }).catch((error) => {
    const isMissing = codeOf(error) === "ENOENT";
    say(`cannot run ${quote(program)}: ${isMissing ? "no such command" : messageOf(error)}`);
    return isMissing ? 127 : 126;
  });
}

function printTable(tally: Tally): void {
  const rows = tally.sorted();
  if (rows.length === 0) return say("the command made no request through the proxy");
  const table = [
    ["DESTINATION", "DECISION", "COUNT", "UP", "DOWN", ""],
    ...rows.map((row) => [
      authority(row),
      row.outcome,
      String(row.count),
      formatSize(row.bytesUp),
      formatSize(row.bytesDown),
      row.outcome === "allowed" ? "" : printable(row.reason ?? ""),
    ]),
  ];
  const widths = table[0].map((_, column) => Math.max(...table.map((cells) => cells[column].length)));
  stderr.line("");
  for (const cells of table) {
    const isNumber = (column: number): boolean => column >= 2 && column <= 4;
    stderr.line(
      cells.map((cell, i) => isNumber(i) ? cell.padStart(widths[i]) : cell.padEnd(widths[i])).join("  ").trimEnd(),
    );
  }
  if (tally.overflow > 0) say(`${tally.overflow} requests to further destinations are not shown`);
}
