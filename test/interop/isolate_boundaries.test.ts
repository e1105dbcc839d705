// What lies beside the files and the network: terminals, IPC, standard input, variables, sockets and the summary.

import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { describe } from "node:test";
import { assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { RUNTIME } from "../support/processes.ts";
import { test } from "../support/test.ts";
import { allowing, answers, ISOLATE, ordinaryUser, outcomes } from "./ordinary_user.ts";
import { PAGE, sendDatagram, shellWords, site, unixServer } from "./support.ts";

const CONFINED = [...ISOLATE, "--writable", "tmp"];

describe("a command with --writable", () => {
  test("reaches no other terminal and no queue of the host, and keeps its own terminal", async (t) => {
    const user = await ordinaryUser(t);
    const other = user.begin(["script", "-qc", "tty; exec cat", "/dev/null"], { SHELL: "/bin/sh" });
    const [terminal] = await other.says(/\/dev\/pts\/\d+/, "stdout");
    const [queue] = /\d+/.exec((await user.begin(["ipcmk", "-Q"]).ended).stdout);
    t.defer(() => execFileSync("ipcrm", ["-q", queue]));
    const script = outcomes(
      `test -c ${terminal} && : < ${terminal}`,
      `ipcs -q -i ${queue} | grep msqid=`,
      "tty",
      ": > /dev/tty",
    );
    for (
      const [command, expected] of [[["sh", "-c", script], "yes yes yes yes"], [
        user.command(CONFINED, script),
        "no no yes yes",
      ]]
    ) {
      const { stdout } = await user.begin(["script", "-qc", shellWords(command), "/dev/null"], { SHELL: "/bin/sh" })
        .ended;
      assertEquals(stdout.match(/^(?:yes|no|not-run)(?=\r)/gm).join(" "), expected, stdout);
    }
  });

  test("is refused TIOCSTI and vsock by the filter, whatever the kernel would say", async (t) => {
    // Neither call can do anything: the descriptor is no terminal, and the type of socket does not exist.
    const user = await ordinaryUser(t, {
      "try.py": `import ctypes, errno
libc = ctypes.CDLL(None, use_errno=True)
for call in (lambda: libc.ioctl(-1, 0x5412, b"x"), lambda: libc.ioctl(-1, ctypes.c_ulong(0x100005412), b"x"),
             lambda: libc.ioctl(-1, 0x541c, b"x"), lambda: libc.socket(40, 15, 0), lambda: libc.ioctl(-1, 0x5413, b"x")):
    call()
    print(errno.errorcode[ctypes.get_errno()])`,
    });
    const script = "/usr/bin/python3 try.py";
    assertEquals(answers((await user.begin(["sh", "-c", script]).ended).stdout), "EBADF EBADF EBADF EINVAL EBADF");
    assertEquals(answers((await user.run(CONFINED, script)).stdout), "EPERM EPERM EPERM EPERM EBADF");
  });

  test("reads a file on its standard input from where its caller stopped, and cannot write to it", async (t) => {
    const user = await ordinaryUser(t, { "input": "first\nsecond\n" });
    const script = `cat; ${
      outcomes(
        "for path in /proc/self/fd/0 /proc/[0-9]*/fd/0; do test -f $path && echo x >> $path && exit; done; false",
      )
    }`;
    for (
      const [command, expected] of [[user.command(CONFINED, script), "second no"], [["sh", "-c", script], "second yes"]]
    ) {
      const { stdout, stderr } = await user.begin(["sh", "-c", '{ read line; "$@"; } < input', "sh", ...command]).ended;
      assertEquals(answers(stdout), expected, stderr);
    }
  });
});

describe("the variables of an isolated command", () => {
  test("are in no process if they are hidden, and capture alone then carries curl --resolve", async (t) => {
    const [{ plainPort }, user] = [await site(t), await ordinaryUser(t)];
    const flags = [
      ...ISOLATE,
      "--allow",
      `127.0.0.1:${plainPort}`,
      "--hide-env",
      "*_proxy",
      "--hide-env",
      "my_*,HOME,*KEY*",
    ];
    const script = `curl -s --resolve other.test:${plainPort}:127.0.0.1 other.test:${plainPort}; echo; ` +
      outcomes(
        "cat /proc/[0-9]*/environ | grep -azi '^my_\\|^home=\\|_proxy='",
        "printenv KEPT",
        "git init -q",
        "git config http.proxy",
      );
    const { stdout, stderr } = await user.run(flags, script, { MY_TOKEN: "hunter2", KEPT: "1" });
    assertEquals(answers(stdout), `${PAGE} no yes yes no`, stderr);
  });

  test("take nothing from the project's .env, and Bun's preload is named", async (t) => {
    const user = await ordinaryUser(t, {
      ".env": "SECRET=hunter2\nUNDERPASS_ALLOW=*\nGIVEN=theirs\n",
      ".env.local": "LOCAL=hunter2\n",
      "c.toml": 'allow = "a.test"',
      "bunfig.toml": 'preload = ["./early.js"]',
      "early.js": "",
    });
    const flags = [...ISOLATE, "--config", "c.toml", "--hide", ".env"];
    const { stdout, stderr } = await user.run(flags, "env; curl -s no.test", { GIVEN: "ours" });
    assertMatch(stdout, /^GIVEN=ours$.*not on the allow list/ms, stderr);
    assertNotMatch(stdout, /hunter2/);
    assertEquals(/preload of ".*bunfig.toml" outside the sandbox/.test(stderr), RUNTIME === "bun");
    if (RUNTIME !== "bun") return;
    user.write("early.js", 'console.error("preloaded")');
    const [runtime, ...rest] = user.command(flags, "echo ran");
    const remedied = await user.begin([runtime, "--config=/dev/null", ...rest]).ended;
    assertEquals([remedied.stdout, /preload/.test(remedied.stderr)], ["ran\n", false]);
  });
});

describe("the host's Unix sockets", () => {
  test("are out of reach when there are thousands, and their neighbours stay", async (t) => {
    // In a mount namespace of its own, so that no other test has to cover them.
    const user = await ordinaryUser(t, {
      "many/.keep": "",
      "make.py": `import os, socket, subprocess, sys
os.makedirs("many/flat"); os.makedirs("many/nested"); open("many/flat/file", "w").close()
for index in range(3100):
    os.mkdir(f"many/nested/{index}")
    for path in (f"many/flat/{index}", f"many/nested/{index}/s"):
        server = socket.socket(socket.AF_UNIX); server.bind(os.path.abspath(path)); server.listen()
        server.detach()
sys.exit(subprocess.call(sys.argv[1:]))`,
    });
    const script = outcomes("nc -zU many/flat/7", "nc -zU many/nested/7/s", "echo >> many/flat/file");
    const crowded = [
      "bwrap",
      "--dev-bind",
      "/",
      "/",
      "--unshare-net",
      "--tmpfs",
      `${user.home}/many`,
      "prlimit",
      "--nofile=8000",
      "/usr/bin/python3",
      "make.py",
    ];
    assertEquals(answers((await user.begin([...crowded, "sh", "-c", script]).ended).stdout), "yes yes yes");
    const { stdout, stderr } = await user.begin([...crowded, ...user.command(ISOLATE, script)]).ended;
    assertEquals(answers(stdout), "no no yes", stderr);
    assertMatch(stderr, /flat" holds 3100 Unix sockets/);
  });

  test("give a warning if an allowed one is lost to a restart", async (t) => {
    const user = await ordinaryUser(t, { "services/file": "" });
    const path = `${user.home}/services/db`;
    const { server: first } = await unixServer(t, path);
    const running = user.begin(
      user.command(
        [...ISOLATE, "--hide", "services", "--allow-socket", path],
        `${outcomes(`nc -zU ${path}`)}; read line`,
      ),
    );
    await running.says(/^yes$/, "stdout");
    await new Promise((resolve) => first.close(resolve));
    await unixServer(t, path);
    await running.says(/db" was replaced from outside, so the command cannot reach its server/);
  });
});

describe("the summary of an isolated run", () => {
  test("shows what was expected and what made no request, and the command cannot change it", async (t) => {
    const [{ plainPort }, user] = [await site(t), await ordinaryUser(t, { "out/s.json": "old" })];
    const flags = [
      ...ISOLATE,
      ...allowing(plainPort),
      "--fail-on-deny",
      "--expect-deny",
      ".ads.test",
      "--summary",
      "out/s.json",
    ];
    const changes = outcomes(
      "echo x > out/s.json",
      "rm -f out/s.json",
      "mv out gone",
      "grep '\"finished\": false' out/s.json",
    );
    const script = [
      `curl -so /dev/null site.test:${plainPort}`,
      "curl -so /dev/null x.ads.test",
      sendDatagram("time.test", 123, [0]),
      changes,
    ].join("\n");
    const { status, stdout, stderr } = await user.run(flags, script);
    assertEquals([status, answers(stdout)], [0, "no no no yes"], stderr);
    const { destinations, unrecorded, notes: _, ...rest } = JSON.parse(readFileSync(`${user.home}/out/s.json`, "utf8"));
    assertEquals(rest, {
      version: 1,
      mode: "isolated",
      finished: true,
      complete: true,
      commandStatus: 0,
      unexpectedRefusals: 0,
    });
    assertEquals(destinations.map(({ host, decision, expected }) => [host, decision, expected]), [
      ["site.test", "allowed", undefined],
      ["x.ads.test", "denied", true],
    ]);
    assertEquals(unrecorded, [{ target: "time.test:123", kind: "UDP", reason: "only TCP is carried" }]);
    assertEquals((await user.run(flags, "curl -s other.test")).status, 1);
  });
});
