// --isolate on the nftables and bubblewrap of each Debian release, and where something is missing.

import { execFileSync } from "node:child_process";
import { chmodSync, existsSync, readFileSync, realpathSync } from "node:fs";
import { describe } from "node:test";
import { rootOf } from "../../scripts/debian.ts";
import { ROOT } from "../../scripts/runtimes.ts";
import { assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { echoOrigin } from "../support/sockets.ts";
import { test } from "../support/test.ts";
import { allowing, answers, ISOLATE, onWorkstation, ordinaryUser, outcomes, ROOT_ONLY } from "./ordinary_user.ts";
import { pythonCommand, summary, withRecords } from "./python.ts";
import { onPath, PAGE, site, unixServer } from "./support.ts";

const NFT = realpathSync(onPath("nft"));

function script(user, name, body) {
  const path = user.write(name, `#!/bin/sh\n${body}\n`);
  chmodSync(path, 0o755);
  return path;
}

/** Gives the mounts that put a release's nft and bwrap in the place of this machine's. Each runs on its own libc. */
function asRelease(user, release) {
  const root = rootOf(release);
  const [loader] = execFileSync("find", [".", "-name", "ld-linux*", "-path", "*-gnu/*"], {
    cwd: root,
    encoding: "utf8",
  })
    .split("\n");
  const [triplet] = /[^/]+-gnu/.exec(loader);
  const start = `exec /srv/${loader} --library-path /srv/lib/${triplet}:/srv/usr/lib/${triplet}`;
  script(user, "bin/bwrap", `${start} /srv/usr/bin/bwrap "$@"`);
  return ["--ro-bind", root, "/srv", "--ro-bind", script(user, "nft", `${start} /srv/usr/sbin/nft "$@"`), NFT];
}

/** Other tests' sockets come and go, and bubblewrap 0.4 can cover none. So this machine has only the user's own. */
const withoutSockets = (user) => ["--tmpfs", "/tmp", "--bind", user.home, user.home];

for (
  const [release, nftables, bubblewrap] of [
    ["bullseye", /v0\.9\.8 /, / 0\.4\.1/],
    ["bookworm", /v1\.0\.6 /, / 0\.\d+\./],
    ["trixie", /v1\.1\.3 /, / 0\.\d+\./],
  ]
) {
  describe(`--isolate on Debian ${release}`, () => {
    async function machine(t, files) {
      const user = await ordinaryUser(t, files);
      const mounts = [...withoutSockets(user), ...asRelease(user, release)];
      return { user, run: (command, env) => onWorkstation(user, mounts, command, env).ended };
    }

    test("captures every port in both families, and counts what was never accepted", async (t) => {
      const [{ port }, { user, run }] = [await echoOrigin(t), await machine(t)];
      assertMatch((await run([NFT, "--version"])).stdout, nftables);
      assertMatch((await run(["bwrap", "--version"])).stdout, bubblewrap);
      const ports = [1, 225, 4095, 4096, 8443, 65535];
      const { status, lines, records, stderr } = withRecords(
        await run(pythonCommand(
          user,
          ["--isolate", ...allowing(port), "--fail-on-deny"],
          `echo("site.test", ${port})
for port in [${ports}]: echo("no.test", port); echo("2001:db8::7", port)
for _ in range(50): reset(knock("probed.test", 22))`,
        )),
      );
      assertEquals([status, lines], [1, ["hi", ...Array(12).fill("failed")]], stderr);
      assertEquals(
        summary(records),
        [
          `site.test ${port} 200`,
          ...ports.flatMap((port) => [`no.test ${port} 403`, `2001:db8::7 ${port} 403`]),
          ...Array(50).fill("probed.test 22 403"),
        ].map((line) => `captured ${line}`).sort(),
      );
      assertMatch(stderr, /^underpass: failing because of --fail-on-deny: 62 refused$/m);
    }, ROOT_ONLY);

    test("passes the README's steps to watch, learn and enforce", async (t) => {
      const { plainPort } = await site(t);
      const get = (host) => `\t@curl -s --noproxy '*' ${host}:${plainPort}\n`;
      const { user, run } = await machine(t, { Makefile: `test:\n${get("site.test")}` });
      const lines = readFileSync(`${ROOT}README.md`, "utf8").match(/^underpass (?:run .*make test|learn .*)$/gm);
      const env = {
        UNDERPASS_DNS: user.dns.address,
        UNDERPASS_ALLOW_PORT: String(plainPort),
        UNDERPASS_ALLOW_PRIVATE: "127.0.0.1",
      };
      const steps = (chosen) =>
        run(["sh", "-ec", `underpass() { ${user.underpass.join(" ")} "$@"; }\n${chosen.join("\n")}`], env);
      const first = await steps(lines.slice(0, 3));
      assertEquals([first.status, first.stdout], [0, PAGE + PAGE], first.stderr);
      assertMatch(readFileSync(`${user.home}/allow.txt`, "utf8"), /^site.test:\d+ +# 1 by curl$/m);
      user.write("Makefile", `test:\n${get("site.test")}${get("ads.test")}`);
      const second = await steps([lines[2]]);
      assertEquals(second.status, 1, second.stderr);
      assertMatch(second.stderr, /^ads.test:\d+ +denied +1 +0 B +0 B +curl +not on the allow list/m);
    }, ROOT_ONLY);

    test("covers the host's sockets and files, or names the version that can", async (t) => {
      const { user, run } = await machine(t, { "secret/key": "key", "work/file": "" });
      await unixServer(t, `${user.home}/socket`);
      const attempts = outcomes("nc -zU socket", "cat secret/key", "touch new", "touch work/new");
      assertEquals(answers((await run(["sh", "-c", attempts])).stdout), "yes yes yes yes");
      const flags = [...ISOLATE, "--hide", "secret", "--writable", "work"];
      const { status, stdout, stderr } = await run(user.command(flags, attempts));
      if (release !== "bullseye") return assertEquals(answers(stdout), "no no no yes", stderr);
      assertEquals([status, stdout], [2, ""]);
      assertMatch(stderr, /It needs bubblewrap 0.5 or later .* this is 0.4.1$/m);
    }, ROOT_ONLY);
  });
}

describe("--isolate where capture cannot be had", () => {
  /** An nft that fails if its arguments match the shell's `pattern`. */
  const failingAt = (user, pattern) => {
    const real = user.write("real-nft", readFileSync(NFT));
    chmodSync(real, 0o755);
    return [
      "--ro-bind",
      script(user, "nft", `case "$*" in ${pattern}) echo no >&2; exit 1;; esac; exec ${real} "$@"`),
      NFT,
    ];
  };

  test("says so before the command starts, with the true cause and its remedy", async (t) => {
    const [{ plainPort }, user] = [await site(t), await ordinaryUser(t)];
    const command = user.command(
      [...ISOLATE, ...allowing(plainPort), "--fail-on-deny"],
      `echo started >&2; curl -s --noproxy '*' site.test:${plainPort}`,
    );
    for (
      const [mounts, remedy] of [
        [() => ["--tmpfs", NFT.replace(/\/nft$/, "")], "install nftables$"],
        [() => failingAt(user, "*"), "install nftables again"],
        [() => failingAt(user, "*table*"), "load .* modprobe -a nf_tables "],
        [() => failingAt(user, "*dnat*"), "load .* nft_nat "],
        [() => failingAt(user, "*map*"), "install an nftables from .* as nftables v[\\d.]+ .*does not take the rules"],
      ]
    ) {
      const { status, stdout, stderr } = await onWorkstation(user, mounts(), command).ended;
      assertEquals([status, stdout], [0, PAGE], stderr);
      assertMatch(stderr, new RegExp(`^underpass: warning: .* fail unseen; to see them, ${remedy}.*\nstarted$`, "m"));
    }
    assertNotMatch((await user.run(ISOLATE, "true")).stderr, /unseen/);
  }, ROOT_ONLY);

  test("fails --fail-on-deny for a connection that failed unseen", async (t) => {
    const user = await ordinaryUser(t);
    for (const target of ["203.0.113.7 80", "no.test 8443", "2001:db8::7 80"]) {
      const command = user.command([...ISOLATE, "--fail-on-deny"], `! nc -z ${target}`);
      const { status, stderr } = await onWorkstation(user, failingAt(user, "*"), command).ended;
      assertEquals(status, 1, stderr);
      assertMatch(stderr, /counted \d connections? with no record.*\n.*not every connection could be judged$/m);
    }
  }, ROOT_ONLY);

  test("fails --fail-on-deny if the count cannot be read", async (t) => {
    const user = await ordinaryUser(t);
    const command = user.command([...ISOLATE, "--fail-on-deny"], "true");
    const { status, stderr } = await onWorkstation(user, failingAt(user, "--json*"), command).ended;
    assertEquals(status, 1, stderr);
    assertMatch(stderr, /the kernel's count could not be read/);
  }, ROOT_ONLY);

  test("names AppArmor, and runs nothing, if bubblewrap's children get no capability", async (t) => {
    const user = await ordinaryUser(t);
    const dropping = 'for word; do shift; [ "$word" = --cap-add ] && word=--cap-drop; set -- "$@" "$word"; done';
    script(user, "bin/bwrap", `${dropping}; exec ${onPath("bwrap")} "$@"`);
    const { status, stderr } = await user.run(ISOLATE, "touch ran");
    assertEquals([status, existsSync(`${user.home}/ran`)], [2, false]);
    assertMatch(stderr, /^underpass: [^\n]*AppArmor.*apparmor_parser -R .*\n$/);
  });
});
