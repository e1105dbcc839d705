import type { Table } from "../../core/options/table.ts";
import { kebab } from "../../core/phrase.ts";
import { CONNECT_FLAGS, EXPLAIN_FLAGS, FORWARD_FLAGS, RUN_FLAGS, SERVE_GROUPS } from "./flags.ts";

const SERVE = `Underpass: an HTTP CONNECT proxy and client.

Usage:
  underpass [flags]                                  Serve
  underpass run [flags] -- COMMAND...                Run a command behind a proxy, and show where it connected
  underpass explain [flags] [--as USER] HOST:PORT    Show the decision for a target, and the rule behind it
  underpass learn LOG...                             Turn JSON records into an allow file
  underpass connect [--proxy URL] HOST:PORT          A tunnel on standard input and output, for ssh
  underpass forward [--proxy URL] LISTEN HOST:PORT   A local port that leads to the target

Examples:
  underpass --allow .github.com --allow pypi.example
  underpass --listen 0.0.0.0:3128 --htpasswd users --deny-file blocked.txt
  underpass run --isolate --allow-file allow.txt -- make test

${Object.entries(SERVE_GROUPS).map(([heading, table]) => `${heading}:\n${describe(table)}`).join("\n\n")}
${row("-h, --help; -V, --version", "Also after a command")}

A flag marked * may be repeated. A TIME is like 500ms, 10s or 5m; a timeout of 0 is none.
A RULE is HOST[:PORTS]. HOST: a.example, *.example (below it), .example (itself too), *, an IP or a CIDR.
PORTS: 443, 8000-8999, 80,443 or *. Private addresses are refused unless a rule or --allow-private names them.
A flag beats the variable UNDERPASS_THE_FLAG, which beats the config key the-flag.
SIGHUP reloads. SIGTERM and SIGINT let tunnels finish; a second one does not wait.`;

export const HELP = {
  serve: SERVE,
  run: `Usage: underpass run [flags] -- COMMAND...

Serves on a free port, runs the command behind it, prints where it connected, and exits with its status. Proxies that
are already set become the upstreams. Without --isolate, this binds only programs that honour the proxy variables.
Takes the flags of "underpass --help", and:

${describe(RUN_FLAGS)}`,
  explain: `Usage: underpass explain [flags] [--as USER] HOST:PORT

Prints the decision for a target and the rule behind it. Exits 0 if allowed, 1 if denied. It connects only to fetch
a PAC script, and does not look the target up; give --resolve to judge a name's addresses too.
Takes the flags of "underpass --help", and:

${describe(EXPLAIN_FLAGS)}`,
  learn: `Usage: underpass learn LOG...

Reads JSON records (from standard input for "-" or no LOG) and prints an allow file. Refused targets are commented out.`,
  connect: `Usage: underpass connect [flags] HOST:PORT   (or HOST PORT)

Opens a tunnel on standard input and output. For ssh: ProxyCommand underpass connect %h %p

${describe(CONNECT_FLAGS)}`,
  forward: `Usage: underpass forward [flags] [HOST:]PORT HOST:PORT

Listens on the first address, and carries each connection through the proxy to the second.

${describe(FORWARD_FLAGS)}`,
};

function describe(table: Table): string {
  return Object.entries(table).filter(([, { help }]) => help).map(([name, { help, value, many, default: preset }]) =>
    row(
      `${name === "port" ? "-p, " : ""}--${kebab(name)}${value ? ` ${value}` : ""}${many ? " *" : ""}`,
      `${help}${preset ? ` (default: ${preset})` : ""}`,
    )
  ).join("\n");
}

function row(flag: string, help: string): string {
  return `  ${flag.padEnd(28)}${help}`;
}
