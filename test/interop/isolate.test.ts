import { existsSync, linkSync, readdirSync, readFileSync, renameSync, symlinkSync } from "node:fs";
import process from "node:process";
import { describe } from "node:test";
import dnsPacket from "dns-packet";
import { ROOT } from "../../scripts/runtimes.ts";
import { assert, assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { digest, noise } from "../support/peer.ts";
import { cli, execute, RUNTIME } from "../support/processes.ts";
import { dial, echoOrigin, freePort, origin } from "../support/sockets.ts";
import { eventually, test } from "../support/test.ts";
import { allowing, answers, ISOLATE, ordinaryUser, outcomes, UID } from "./ordinary_user.ts";
import { PAGE, sendDatagram, site, unixServer } from "./support.ts";

/** What the kernel has yet to send from sockets on `port`. */
function unsentFrom(port) {
  const suffix = `:${port.toString(16).toUpperCase().padStart(4, "0")}`;
  return readFileSync("/proc/net/tcp", "utf8").split("\n").map((line) => line.trim().split(/\s+/))
    .reduce((sum, [, from, , , queues]) => sum + (from?.endsWith(suffix) ? parseInt(queues, 16) : 0), 0);
}

/** The processes whose command line has `marker` in it. */
function processesWith(marker) {
  return readdirSync("/proc").filter((pid) => {
    try {
      return /^\d+$/.test(pid) &&
        new RegExp(`^[\\w/]*sleep\0${marker}\0$`).test(readFileSync(`/proc/${pid}/cmdline`, "utf8"));
    } catch {
      return false;
    }
  });
}

describe("run --isolate", () => {
  test("keeps the user, folder, input, arguments and status, and ends what is left running", async (t) => {
    const user = await ordinaryUser(t);
    const marker = `600.${process.pid}1`;
    const { child, ended } = user.begin(
      user.command(ISOLATE, `setsid sleep ${marker} & id -u; pwd; cat; echo $OWN > made; exit 7`),
      { OWN: "kept" },
    );
    child.stdin.end("input");
    const { status, stdout, stderr } = await ended;
    assertEquals([status, stdout, readFileSync(`${user.home}/made`, "utf8")], [
      7,
      `${UID}\n${user.home}\ninput`,
      "kept\n",
    ]);
    assertMatch(stderr, /isolated: the command had no other way out/);
    assertEquals([processesWith(marker), readdirSync(`${user.home}/tmp`)], [[], []]);
  });

  test("runs from the source too", async (t) => {
    const [program, ...args] = cli(["run", "--isolate", "--", "echo", "inside"]);
    const command = [program, ...args.map((word) => word.replace("dist/underpass.js", "cli/main.ts"))];
    assertEquals((await execute(t, command, { cwd: ROOT })).stdout, "inside\n");
  }, { skip: RUNTIME === "node20" });

  test("passes signals on", async (t) => {
    const user = await ordinaryUser(t);
    for (const [signal, expected] of [["SIGTERM", 143], ["SIGINT", 130], ["SIGHUP", 129]]) {
      const running = user.begin(user.command(ISOLATE, "echo ready >&2; exec sleep 30"));
      await running.says(/ready/);
      running.child.kill(signal);
      assertEquals((await running.ended).status, expected);
    }
  });

  test("reaches neither a server nor the DNS outside, and lists what was tried", async (t) => {
    const [outside, user] = [await origin(t), await ordinaryUser(t)];
    const query = dnsPacket.encode({ type: "query", questions: [{ name: "asked.test", type: "A" }] });
    const askDns = sendDatagram(...user.dns.address.split(":"), query);
    const { stdout, stderr } = await user.run(
      [...ISOLATE, "--allow", "nothing.test"],
      "getent hosts missed.test >/dev/null\n" +
        outcomes(
          askDns,
          `nc -z 127.0.0.1 ${outside.port}`,
          `curl -f --noproxy '' ${outside.url}`,
          "curl -f --noproxy '*' http://secret.test/",
          "grep -v '^Iface\\|^lo' /proc/net/route",
          "ip link add dummy0 type dummy",
          "umount /run || umount /etc/resolv.conf",
          "test $(ls /proc | grep -c '^[0-9]') -gt 12",
        ),
    );
    assertEquals([answers(stdout), outside.peers.all, user.dns.questions.all], ["yes no no no no no no no", [], []]);
    assertMatch(stderr, /^secret.test:80 +denied .*not on the allow list; add it to --allow$/m);
    assertMatch(stderr, /^missed.test +looked up/m);
    // The control: from outside, the same datagram is a question.
    await user.begin(["sh", "-c", askDns]).ended;
    assertEquals(await user.dns.questions.next(), "asked.test");
  });

  test("carries megabytes and a half-close, and passes a reset on as one", async (t) => {
    const [echo, broken] = [
      await echoOrigin(t),
      await origin(t, { serve: (peer) => peer.text(1).then(() => peer.reset()) }),
    ];
    const user = await ordinaryUser(t, { data: noise(20e6) });
    const flags = [...ISOLATE, ...allowing(`${echo.port},${broken.port}`), "--user", "ann:p@ss"];
    assertEquals(digest((await user.run(flags, `nc -N site.test ${echo.port} < data`)).bytes), digest(noise(20e6)));
    const script =
      `/usr/bin/python3 -c 'import socket; s = socket.create_connection(("site.test", ${broken.port})); s.send(b"x"); s.recv(1)'`;
    assertMatch((await user.run(flags, script)).stderr, /ConnectionResetError/);
  });

  test("delivers what the command wrote just before it ended", async (t) => {
    const [sink, user] = [await origin(t), await ordinaryUser(t)];
    const script =
      `exec /usr/bin/python3 -c 'import socket, os; socket.create_connection(("site.test", ${sink.port})).sendall(bytes(500000)); os._exit(0)'`;
    user.run([...ISOLATE, ...allowing(sink.port)], script);
    const server = await sink.next();
    assertEquals([(await server.bytes(Infinity)).length, server.ending], [500_000, "fin"]);
  });

  test("waits for a slow server to take all that the command sent, in both modes", async (t) => {
    const [sink, user] = [await origin(t), await ordinaryUser(t)];
    const script = (open) =>
      `exec /usr/bin/python3 -c 'import socket, os\n${open}\ns.settimeout(0.5); n = 0\ntry:\n  while True: n += s.send(bytes(65536))\nexcept OSError: print(n)'`;
    const direct = `s = socket.create_connection(("site.test", ${sink.port}))`;
    const byProxy =
      `s = socket.create_connection(("127.0.0.1", os.environ["http_proxy"].split(":")[2])); s.send(b"CONNECT site.test:${sink.port} HTTP/1.1\\n\\n"); s.recv(99)`;
    for (const [flags, open] of [[ISOLATE, direct], [[], byProxy]]) {
      const running = user.begin(user.command([...flags, ...allowing(sink.port)], script(open)));
      const [sent] = await running.says(/^\d+$/, "stdout");
      // The slowness is what is tested.
      await new Promise((resolve) => setTimeout(resolve, 3000));
      const server = await sink.next();
      assertEquals([(await server.bytes(Infinity)).length, server.ending], [Number(sent), "fin"]);
    }
  });

  test("waits for the command's last upload under --max-bandwidth", async (t) => {
    const [sink, user] = [await origin(t), await ordinaryUser(t)];
    const script =
      `/usr/bin/python3 -c 'import socket; socket.create_connection(("site.test", ${sink.port})).send(bytes(60000))'`;
    user.begin(user.command([...ISOLATE, ...allowing(sink.port), "--max-bandwidth", "10kB"], script));
    const server = await sink.next();
    assertEquals([(await server.bytes(Infinity)).length, server.ending], [60_000, "fin"]);
  });

  test("waits for a slow client of a published port to take all that the command sent", async (t) => {
    const [user, port] = [await ordinaryUser(t), await freePort()];
    const program = `import socket
server = socket.create_server(("127.0.0.1", ${port})); print("listening", flush=True)
s, _ = server.accept(); print("accepted", flush=True); n = 0
while input() == "more": s.sendall(bytes(30000)); n += 30000
print(n)`;
    user.write("serve.py", program);
    const running = user.begin(user.command([...ISOLATE, "--publish", String(port)], "exec /usr/bin/python3 serve.py"));
    await running.says(/listening/, "stdout");
    const client = await dial(t, port);
    await running.says(/accepted/, "stdout");
    // More is sent until the host's socket has stopped taking it, and the rest waits in the proxy.
    for (let same = 0, before; same < 3; same = before === (before = unsentFrom(port)) && before > 1e5 ? same + 1 : 0) {
      running.child.stdin.write("more\n");
      await new Promise((resolve) => setTimeout(resolve, 15));
    }
    running.child.stdin.end("done\n");
    const [sent] = await running.says(/^\d+$/, "stdout");
    // The slowness is what is tested.
    await new Promise((resolve) => setTimeout(resolve, 3000));
    assertEquals([(await client.bytes(Infinity)).length, client.ending], [Number(sent), "fin"]);
  });

  test("leaves the command a blocking output, and lets it use bubblewrap itself", async (t) => {
    const user = await ordinaryUser(t);
    const script =
      "curl -s a.test; curl -s a.test; /usr/bin/python3 -c 'import os; print(os.get_blocking(2))'; bwrap --dev-bind / / echo nested";
    const command = user.command(["--isolate", "--allow", "b.test"], script);
    assertMatch(
      (await user.begin(["sh", "-c", '"$@" 2>&1 | cat', "sh", ...command]).ended).stdout,
      /^True\n.*^nested$/ms,
    );
  });

  test("carries a named loopback port out and a published one in", async (t) => {
    const [{ plainPort }, user, port] = [await site(t), await ordinaryUser(t), await freePort()];
    const running = user.begin(
      user.command(
        [...ISOLATE, "--allow", `localhost:${plainPort}`, "--publish", String(port)],
        `curl -s localhost:${plainPort} | nc -vNl 127.0.0.1 ${port}`,
      ),
      { HTTPS_PROXY: "http://127.0.0.1:1" },
    );
    await running.says(/Listening/);
    const client = await dial(t, port);
    assertEquals(await client.text(), PAGE);
    await client.send("from outside").then(() => client.end());
    const { stdout, stderr } = await running.ended;
    assertEquals(stdout, "from outside");
    assertMatch(stderr, new RegExp(`^localhost:${plainPort} +allowed`, "m"));
  });

  test("hides the host's Unix sockets, also from a nested namespace, but for one that is allowed", async (t) => {
    const user = await ordinaryUser(t, { "a/b/c/d/file": "" });
    const paths = ["a/b/c/d/deep.sock", "a/b/c/first.sock", "open.sock"].map((name) => `${user.home}/${name}`);
    if (process.getuid() === 0) {
      paths.push(`/run/underpass-test-${process.pid}.sock`, `/run/underpass-open-${process.pid}.sock`);
    }
    const servers = await Promise.all(paths.map((path) => unixServer(t, path)));
    renameSync(paths[1], paths[1] = `${user.home}/a/b/c/renamed.sock`);
    const { stdout } = await user.run(
      [...ISOLATE, ...paths.filter((path) => path.includes("open")).flatMap((path) => ["--allow-socket", path])],
      outcomes(
        ...paths.map((path) => `nc -zU ${path}`),
        `unshare -rm sh -c 'umount ${paths[0]}; mount --bind ${user.home} /mnt; nc -zU ${
          paths[0]
        } || nc -zU /mnt/a/b/c/d/deep.sock'`,
        "nc -lU own.sock & until nc -zU own.sock; do sleep 0.02; done",
      ),
    );
    const expected = paths.map((path) => path.includes("open"));
    assertEquals(answers(stdout), [...expected, false, true].map((is) => is ? "yes" : "no").join(" "));
    assertEquals(servers.map(({ heard }) => heard.length > 0), expected);
  });

  test("keeps its own files from being changed, and its secrets from being read", async (t) => {
    const files = {
      "etc/c.toml": 'allow-file = "allow.txt"\nhtpasswd = "users"\nupstream = "http://u:hunter2@127.0.0.1:1"',
      "etc/allow.txt": "a.test\n",
      "etc/users": readFileSync(`${ROOT}test/stored/v1/passwords.txt`, "utf8"),
    };
    const user = await ordinaryUser(t, files);
    const flags = [...ISOLATE, "--config", "etc/c.toml", "--user", "job:x", "--log-file", "log"];
    const changes = ["etc/c.toml", "etc/allow.txt", "log"].flatMap((
      path,
    ) => [`echo x >> ${path}`, `rm -f ${path}`, `ln ${path} copy`]);
    const { stdout } = await user.run(
      flags,
      outcomes(
        ...changes,
        "mv etc gone",
        "grep ann etc/users",
        "grep -a 'hunter[2]' etc/c.toml /proc/*/environ /proc/*/cmdline | grep .",
        "cat etc/allow.txt",
        "touch etc/new && ln etc/new linked",
      ),
      { ALL_PROXY: "http://u:hunter2@127.0.0.1:1", npm_config_proxy: "http://u:hunter2@127.0.0.1:1" },
    );
    assertEquals(answers(stdout), `${"no ".repeat(12)}yes yes`);
    for (const [name, text] of Object.entries(files)) assertEquals(readFileSync(`${user.home}/${name}`, "utf8"), text);

    symlinkSync("etc/allow.txt", `${user.home}/link`);
    assertMatch(
      (await user.run([...ISOLATE, "--allow-file", "bin/../etc/allow.txt"], "touch ran")).stderr,
      /has "\.\." behind/,
    );
    const refused = await user.run([...ISOLATE, "--allow-file", "link"], "touch ran");
    assert(refused.status === 2 && /is a link/.test(refused.stderr) && !existsSync(`${user.home}/ran`), refused.stderr);
  });

  test("protects files and sockets under a second mount too, and refuses what it cannot protect", async (t) => {
    const users = readFileSync(`${ROOT}test/stored/v1/passwords.txt`, "utf8");
    const user = await ordinaryUser(t, { "a/allow.txt": "a.test\n", "a/users": users, "b/mount-point": "" });
    const { heard } = await unixServer(t, `${user.home}/a/s`);
    const flags = [...ISOLATE, "--allow-file", "a/allow.txt", "--htpasswd", "a/users", "--user", "job:x"];
    const bwrap = ["bwrap", "--dev-bind", "/", "/"];
    const script = outcomes("echo x >> b/allow.txt", "grep ann b/users", "nc -zU b/s", "cat b/allow.txt");
    const twice = await user.begin([...bwrap, "--bind", "a", `${user.home}/b`, ...user.command(flags, script)]).ended;
    assertEquals([answers(twice.stdout), heard], ["no no no yes", []], twice.stderr);

    const binding =
      `import socket, subprocess, sys; s = socket.socket(1); s.bind(b"\\xff"); sys.exit(subprocess.call(sys.argv[1:]))`;
    const odd = [...bwrap, "--unshare-net", "/usr/bin/python3", "-c", binding, ...user.command(ISOLATE, "touch ran")];
    assertMatch((await user.begin(odd).ended).stderr, /whose name is not UTF-8/);

    linkSync(`${user.home}/a/allow.txt`, `${user.home}/twin`);
    assertMatch((await user.run(flags, "touch ran")).stderr, /has another hard link/);
    assert(!existsSync(`${user.home}/ran`));
  });

  test("exits 2 with the remedy, and runs nothing, without bubblewrap or user namespaces", async (t) => {
    const user = await ordinaryUser(t);
    const command = user.command(ISOLATE, "echo ran");
    for (
      const [{ ended }, remedy] of [
        [user.begin(command, { PATH: `${user.home}/bin` }), /apt install bubblewrap/],
        [
          user.begin(["bwrap", "--dev-bind", "/", "/", "--unshare-user", "--disable-userns", ...command]),
          /needs unprivileged user namespaces/,
        ],
      ]
    ) {
      const { status, stdout, stderr } = await ended;
      assertEquals([status, stdout], [2, ""]);
      assertMatch(stderr, remedy);
    }
  });

  test("ends the command if the helper or the proxy dies", async (t) => {
    const user = await ordinaryUser(t);
    const marker = `600.${process.pid}2`;
    const { status, stderr } = await user.run(ISOLATE, `kill -9 $PPID; exec sleep ${marker}`);
    assert(status === 1 && /helper inside has ended/.test(stderr), stderr);
    const running = user.begin(user.command(ISOLATE, `exec sleep ${marker}`));
    await eventually(() => processesWith(marker).length === 1);
    running.child.kill("SIGKILL");
    await eventually(() => processesWith(marker).length === 0);
  });

  test("gives an interactive shell its terminal, job control and Ctrl-C", async (t) => {
    const user = await ordinaryUser(t);
    const tmux = async (...args) =>
      (await user.begin(["tmux", "-S", "tmp/tmux", ...args], { SHELL: "/bin/sh", LANG: "C.UTF-8" }).ended).stdout;
    const shows = (pattern) => eventually(async () => pattern.test(await tmux("capture-pane", "-p")));
    const marker = `600.${process.pid}3`;
    const run = [...user.underpass, "run", "--isolate", "--"].join(" ");
    // A shell that is hung up on writes its history, after the test has ended.
    user.begin(["tmux", "-S", "tmp/tmux", "-D"], { SHELL: "/bin/sh", HISTFILE: "/dev/null" });
    await eventually(() => existsSync(`${user.home}/tmp/tmux`));
    await tmux("new-session", "-d", "-x", "200", "bash --norc");
    for (
      const [line, then] of [[`${run} env PS1=inside: bash --norc`, `sleep ${marker}`], [`${run} sleep ${marker}`]]
    ) {
      await tmux("send-keys", `clear; ${line}`, "Enter");
      if (then) await shows(/^inside:/m).then(() => tmux("send-keys", then, "Enter"));
      await eventually(() => processesWith(marker).length === 1);
      await tmux("send-keys", "C-c");
      await eventually(() => processesWith(marker).length === 0);
      if (then) await tmux("send-keys", "exit", "Enter");
      await shows(/isolated: the command/);
      await tmux("send-keys", "echo status=$?", "Enter");
      await shows(/^status=130/m);
      assertNotMatch(await tmux("capture-pane", "-p"), /job control|terminal process group/);
    }
  });

  test("passes the README's workflow twice in a row, on a suite that starts its own server", async (t) => {
    const { plainPort } = await site(t);
    const suite = `import http.server, threading, urllib.request as r
own = http.server.HTTPServer(("127.0.0.1", 0), http.server.SimpleHTTPRequestHandler)
threading.Thread(target=own.serve_forever, daemon=True).start()
r.urlopen(f"http://localhost:{own.server_port}/").read()
r.urlopen("http://site.test:${plainPort}/").read()`;
    const lines = readFileSync(`${ROOT}README.md`, "utf8").match(/^underpass (?:run .*make test|learn .*)$/gm)
      .slice(0, 3);
    for (const mode of ["--isolate", "--allow-loopback"]) {
      const user = await ordinaryUser(t, { "suite.py": suite, "Makefile": "test:\n\t/usr/bin/python3 suite.py" });
      const script = `set -e; underpass() { ${user.underpass.join(" ")} "$@"; }\n${
        lines.join("\n").replaceAll("--isolate", mode)
      }`;
      const env = {
        UNDERPASS_DNS: user.dns.address,
        UNDERPASS_ALLOW_PORT: String(plainPort),
        UNDERPASS_ALLOW_PRIVATE: "127.0.0.1",
      };
      for (let round = 0; round < 2; round++) {
        const { status, stderr } = await user.begin(["sh", "-c", script], env).ended;
        assertEquals(status, 0, stderr);
        assertEquals(readFileSync(`${user.home}/allow.txt`, "utf8").match(/^\w\S*/gm), [`site.test:${plainPort}`]);
      }
    }
  });
});
