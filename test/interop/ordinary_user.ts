// Runs the one file, copied alone, as a user without privileges.

import { execFileSync } from "node:child_process";
import { chmodSync, copyFileSync, linkSync, mkdirSync, readFileSync } from "node:fs";
import process from "node:process";
import { BINARIES, BUNDLE } from "../../scripts/runtimes.ts";
import { dnsServer } from "../support/dns_server.ts";
import { folder, RUNTIME, start } from "../support/processes.ts";

const NOBODY = process.getuid() === 0 ? { uid: 65534, gid: 65534 } : {};
export const UID = NOBODY.uid ?? process.getuid();
/** What `npm run` has set speaks of the home of whoever runs the tests. */
const WITHOUT_NPM = Object.fromEntries(
  Object.keys(process.env).filter((name) => /^npm_/i.test(name)).map((name) => [name, undefined]),
);

/** A home with these files in it. The checkout may be closed to that user, so all that it runs is put there. */
export async function ordinaryUser(t, files = {}) {
  const { path: home, write } = folder(t, { ...files, "bin/underpass.js": readFileSync(BUNDLE) });
  const dns = await dnsServer(t, { "site.test": ["127.0.0.1"] });
  function bring(source, name) {
    try {
      linkSync(source, `${home}/bin/${name}`);
    } catch {
      copyFileSync(source, `${home}/bin/${name}`);
    }
    return `${home}/bin/${name}`;
  }
  chmodSync(home, 0o755);
  mkdirSync(`${home}/tmp`);
  if (NOBODY.uid) execFileSync("chown", ["-R", `${NOBODY.uid}:${NOBODY.gid}`, home]);
  bring(BINARIES.node20, "node");
  const underpass = [
    bring(BINARIES[RUNTIME], "runtime"),
    ...RUNTIME === "deno" ? ["run", "-A"] : [],
    `${home}/bin/underpass.js`,
  ];
  const begin = (command, env = {}) =>
    start(t, command, {
      cwd: home,
      user: NOBODY,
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

/** The flags that allow `site.test`, which is on loopback, on one port. */
export function allowing(port) {
  return ["--allow", `site.test:${port}`, "--allow-private", "127.0.0.1"];
}
