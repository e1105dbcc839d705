// Runs the one file, copied alone, as a user without privileges.

import { execFileSync } from "node:child_process";
import { chmodSync, copyFileSync, linkSync, mkdirSync, readFileSync } from "node:fs";
import process from "node:process";
import { BINARIES, BUNDLE } from "../../scripts/runtimes.ts";
import { dnsServer } from "../support/dns_server.ts";
import { folder, RUNTIME, start } from "../support/processes.ts";
import { onPath } from "./support.ts";

export const ROOT_ONLY = { skip: process.getuid() !== 0 };
/** Not 65534, to whom root's files would look like its own inside. */
const USER = ROOT_ONLY.skip ? {} : { uid: 1, gid: 1 };
export const UID = USER.uid ?? process.getuid();
/** What `npm run` has set speaks of the home of whoever runs the tests. */
const WITHOUT_NPM = Object.fromEntries(
  Object.keys(process.env).filter((name) => /^npm_/i.test(name)).map((name) => [name, undefined]),
);

/** A home with these files in it. The checkout may be closed to that user, so all that it runs is put there. */
export async function ordinaryUser(t, files = {}, names = {}) {
  assertNoRouteOut();
  const { path: home, write } = folder(t, { ...files, "bin/underpass.js": readFileSync(BUNDLE) });
  const dns = await dnsServer(t, { "site.test": ["127.0.0.1"], ...names });
  function bring(source, name) {
    try {
      linkSync(source, `${home}/bin/${name}`);
    } catch {
      copyFileSync(source, `${home}/bin/${name}`);
    }
    return `${home}/bin/${name}`;
  }
  chmodSync(home, 0o755);
  mkdirSync(`${home}/tmp`, { recursive: true });
  if (USER.uid) execFileSync("chown", ["-R", `${USER.uid}:${USER.gid}`, home]);
  bring(BINARIES.node20, "node");
  const underpass = [
    bring(BINARIES[RUNTIME], "runtime"),
    ...RUNTIME === "deno" ? ["run", "-A"] : [],
    `${home}/bin/underpass.js`,
  ];
  const begin = (command, env = {}, options = {}) =>
    start(t, command, {
      cwd: home,
      user: USER,
      ...options,
      env: { ...WITHOUT_NPM, HOME: home, TMPDIR: `${home}/tmp`, PATH: `${home}/bin:${process.env.PATH}`, ...env },
    });
  const command = (flags, script) => [...underpass, "run", "--dns", dns.address, ...flags, "--", "sh", "-c", script];
  return {
    home,
    write,
    dns,
    underpass,
    begin,
    command,
    /** `underpass run` on a shell script, to its end. */
    run(flags, script, env) {
      const { child, ended } = begin(command(flags, script), env);
      child.stdin.end();
      return ended;
    },
  };
}

/** Runs a command as `user` on a machine that has this name and these `mounts`, which are root's. */
export function onWorkstation(user, mounts, command, env = {}) {
  const machine = [
    onPath("bwrap"),
    "--dev-bind",
    "/",
    "/",
    "--unshare-uts",
    "--hostname",
    "build1.corp.test",
    ...mounts,
  ];
  const asUser = ["setpriv", "--reuid", UID, "--regid", UID, "--clear-groups", "--inh-caps=-all"].map(String);
  const running = user.begin([...machine, ...asUser, ...command], env, { user: {} });
  running.child.stdin.end();
  return running;
}

/** Gives the tests' own network one more address, for the length of a test. */
export function ownAddress(t, address) {
  assertNoRouteOut();
  const ip = (verb, ...flags) => execFileSync("ip", ["address", verb, address, "dev", "lo", ...flags]);
  // An IPv6 address cannot be bound while the kernel checks it for duplicates.
  ip("add", ...address.includes(":") ? ["nodad"] : []);
  t.defer(() => ip("del"));
}

/** A command here dials made-up addresses, so a bug must find no way to the real ones. */
function assertNoRouteOut() {
  const routes = ["route", "ipv6_route"].flatMap((name) => readFileSync(`/proc/net/${name}`, "utf8").split("\n"));
  if (routes.some((line) => !/^Iface|\blo\b|^$/.test(line))) throw new Error("use npm run test:interop");
}

export const ISOLATE = ["--isolate", "--log", "none"];

/**
 * A script that prints "yes" or "no" for each command's success. One that the shell could not read or start, or that a
 * signal ended, has tried nothing, and gets "not-run".
 */
export function outcomes(...commands) {
  return commands.map((command) => {
    const quoted = `'${command.replaceAll("'", "'\\''")}'`;
    const attempt = `if sh -nc ${quoted}; then (${command}) >/dev/null 2>&1; else (exit 127); fi`;
    return `${attempt}; s=$?; if [ $s = 0 ]; then echo yes; elif [ $s -lt 126 ]; then echo no; else echo not-run; fi`;
  }).join("\n");
}

export function answers(stdout) {
  return stdout.trim().split("\n").join(" ");
}

/** The flags that allow `site.test`, which is on loopback, on one port. */
export function allowing(port) {
  return ["--allow", `site.test:${port}`, "--allow-private", "127.0.0.1"];
}
