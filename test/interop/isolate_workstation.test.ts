import { chmodSync, existsSync, mkdirSync, readFileSync, renameSync, symlinkSync } from "node:fs";
import net from "node:net";
import process from "node:process";
import { describe } from "node:test";
import { rootOf } from "../../scripts/debian.ts";
import { ROOT } from "../../scripts/runtimes.ts";
import { assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { folder } from "../support/processes.ts";
import { eventually, test } from "../support/test.ts";
import { allowing, ISOLATE, onWorkstation, ordinaryUser, ROOT_ONLY, UID } from "./ordinary_user.ts";
import { onPath, PAGE, site } from "./support.ts";

/** Root's files, which everyone may read. */
function systemFiles(t, files) {
  const { path } = folder(t, files);
  chmodSync(path, 0o755);
  return path;
}

describe("a command under --isolate", () => {
  test("finds the system as it is outside", async (t) => {
    const user = await ordinaryUser(t, { "page": "own" });
    const system = systemFiles(t, {
      "hosts": "127.0.0.1 localhost\n127.0.0.1 myapp.test # mine\n10.0.0.9 build1.corp.test build1\n",
      "ssh/ssh_config": "Include /etc/ssh/ssh_config.d/*.conf\n",
      "ssh/ssh_config.d/corp.conf": "Include more\nPort 2222\n",
      "ssh/more": "User deploy\n",
      "run/wrappers/wrappers.1/tool": "#!/bin/sh\necho wrapped",
    });
    chmodSync(`${system}/run/wrappers/wrappers.1/tool`, 0o755);
    symlinkSync("/run/wrappers/wrappers.1", `${system}/run/wrappers/bin`);
    mkdirSync(`${system}/run/lock`);
    chmodSync(`${system}/run/lock`, 0o1777);
    const mounts = [["hosts", "/etc/hosts"], ["ssh", "/etc/ssh"], ["run", "/run"]]
      .flatMap(([name, path]) => ["--bind", `${system}/${name}`, path]);
    const script = `ssh -G a.test | grep -E '^(user|port) '; tool; flock /var/lock/x echo locked
      /usr/bin/python3 -c 'import socket, subprocess, threading, http.server as h
print(socket.gethostbyname_ex("build1")[0], socket.getfqdn())
own = h.HTTPServer(("127.0.0.1", 0), h.SimpleHTTPRequestHandler)
threading.Thread(target=own.serve_forever, daemon=True).start()
print(subprocess.check_output(["curl", "-s", f"myapp.test:{own.server_port}/page"]).decode())'`;
    const env = { PATH: `/run/wrappers/bin:${process.env.PATH}` };
    for (const command of [["sh", "-c", script], user.command(ISOLATE, script)]) {
      const { stdout, stderr } = await onWorkstation(user, mounts, command, env).ended;
      assertEquals(stdout, "user deploy\nport 2222\nwrapped\nlocked\nbuild1.corp.test build1.corp.test\nown\n", stderr);
    }
  }, ROOT_ONLY);

  test("reaches its own server at localhost and [::1], where the hosts file has both", async (t) => {
    const user = await ordinaryUser(t, {
      "own.cjs": `const server = require("http").createServer((_, response) => response.end("own"));
        server.listen(0, "localhost", async () => {
          const { address, port } = server.address();
          console.log(address, await (await fetch("http://localhost:" + port)).text());
          const get = 'import sys, urllib.request as r; print(r.urlopen(sys.argv[1]).read().decode())';
          require("child_process").execFile("/usr/bin/python3", ["-c", get, "http://[::1]:" + port], (error, text) => {
            console.log(error ?? text.trim());
            process.exit();
          });
        });`,
    });
    const hosts = [
      "--bind",
      `${systemFiles(t, { hosts: "127.0.0.1 localhost\n::1 localhost\n" })}/hosts`,
      "/etc/hosts",
    ];
    const { status, stdout, stderr } = await onWorkstation(
      user,
      hosts,
      user.command([...ISOLATE, "--fail-on-deny"], "node own.cjs"),
    ).ended;
    assertEquals([status, stdout], [0, "::1 own\nown\n"], stderr);
    const refused = await user.run([...ISOLATE, "--fail-on-deny"], "curl -s --noproxy '' 'http://[::1]:9'");
    assertMatch(refused.stderr, /^\[::1\]:9 +denied /m);
  }, ROOT_ONLY);

  test("is the same user, if that comes from a directory service", async (t) => {
    const user = await ordinaryUser(t);
    const without = (name) => readFileSync(`/etc/${name}`, "utf8").replace(/^daemon:.*\n/m, "");
    const [person, group] = [{ userName: "ann", uid: UID, gid: UID, homeDirectory: user.home }, {
      groupName: "staff9",
      gid: UID,
    }];
    const system = systemFiles(t, {
      "passwd": without("passwd"),
      "group": without("group"),
      "nsswitch.conf": "passwd: files systemd\ngroup: files systemd\nhosts: files dns\n",
      ...Object.fromEntries(
        [["ann.user", person], [`${UID}.user`, person], ["staff9.group", group], [`${UID}.group`, group]]
          .map(([name, entry]) => [`run/userdb/${name}`, JSON.stringify(entry)]),
      ),
    });
    const mounts = ["passwd", "group", "nsswitch.conf"].flatMap((
      name,
    ) => ["--bind", `${system}/${name}`, `/etc/${name}`]);
    const script = "whoami; id -gn; ssh -F none -G a.test | grep '^user '";
    for (const command of [["sh", "-c", script], user.command(ISOLATE, script)]) {
      const { stdout, stderr } = await onWorkstation(user, [...mounts, "--bind", `${system}/run`, "/run"], command)
        .ended;
      assertEquals(stdout, "ann\nstaff9\nuser ann\n", stderr);
    }
  }, ROOT_ONLY);

  test("can use Python's httpx", async (t) => {
    const [{ plainPort }, user] = [await site(t), await ordinaryUser(t)];
    const get = `import httpx; print(httpx.__version__[:4], httpx.get("http://site.test:${plainPort}").text)
import http.server as h, threading
own = h.HTTPServer(("127.0.0.2", 0), h.SimpleHTTPRequestHandler); threading.Thread(target=own.serve_forever, daemon=True).start()
print(httpx.get(f"http://127.0.0.2:{own.server_port}").status_code)`;
    const { stdout, stderr } = await onWorkstation(
      user,
      ["--ro-bind", `${rootOf("trixie")}/usr/lib/python3/dist-packages`, "/srv"],
      user.command([...ISOLATE, ...allowing(plainPort)], `/usr/bin/python3 -c '${get}'`),
      { PYTHONPATH: "/srv" },
    ).ended;
    assertEquals(stdout, `0.28 ${PAGE}\n200\n`, stderr);
  }, ROOT_ONLY);

  test("keeps its mocks, as no tool is switched over to the proxy", async (t) => {
    const [{ plainPort }, user] = [await site(t), await ordinaryUser(t)];
    user.write(
      "mocked.mjs",
      `import nock from "/srv/node_modules/nock/dist/index.js";
      nock("http://site.test:${plainPort}").get("/").reply(200, "mocked");
      console.log(await (await fetch("http://site.test:${plainPort}")).text(), process.env.JAVA_TOOL_OPTIONS);`,
    );
    const script = "/srv/node_modules/node/bin/node mocked.mjs";
    for (const command of [["sh", "-c", script], user.command([...ISOLATE, ...allowing(plainPort)], script)]) {
      const { stdout, stderr } = await onWorkstation(user, ["--ro-bind", ROOT, "/srv"], command).ended;
      assertEquals(stdout, "mocked undefined\n", stderr);
    }
  }, ROOT_ONLY);

  test("is told how to reach the host's localhost, if a rule names too many ports", async (t) => {
    const [{ plainPort }, user] = [await site(t), await ordinaryUser(t)];
    const script = `curl -s localhost:${plainPort}`;
    const { stderr } = await user.run([...ISOLATE, "--allow", "localhost:*"], script);
    assertMatch(stderr, /leaves out 1-65535; name each port that the command needs/);
    const [, rule] = /not carried .* add --allow (\S+)$/m.exec(stderr);
    assertEquals((await user.run([...ISOLATE, "--allow", "localhost:*", "--allow", rule], script)).stdout, PAGE);
  });

  test("has a short name judged as it wrote it, and outlives a new resolv.conf", async (t) => {
    const [{ plainPort }, user] = [await site(t), await ordinaryUser(t, {}, { db: ["127.0.0.1"] })];
    const system = systemFiles(t, { "resolv.conf": "nameserver 127.0.0.9\n", "new": "nameserver 192.0.2.53\n" });
    const get = (host) => `curl -s --noproxy '*' ${host}:${plainPort}`;
    const flags = [...ISOLATE, "--allow", `db:${plainPort},site.test:${plainPort}`, "--allow-private", "127.0.0.1"];
    const script = `${get("db")}; echo; until grep -q 192 /etc/resolv.conf; do sleep 0.02; done; ${get("site.test")}`;
    const etc = ["--tmpfs", "/etc", "--symlink", `${system}/resolv.conf`, "/etc/resolv.conf"];
    const kept = ["passwd", "alternatives"].flatMap((name) => ["--bind", `/etc/${name}`, `/etc/${name}`]);
    const running = onWorkstation(user, [...etc, ...kept], user.command(flags, script));
    await running.says(/hello/, "stdout");
    renameSync(`${system}/new`, `${system}/resolv.conf`);
    assertEquals((await running.ended).stdout, `${PAGE}\n${PAGE}`);
  }, ROOT_ONLY);

  test("stops the script around it at Ctrl-C, in both modes", async (t) => {
    const user = await ordinaryUser(t);
    const script = "echo ready; exec sleep 20";
    for (const command of [["sh", "-c", script], user.command([], script), user.command(ISOLATE, script)]) {
      const running = user.begin(["bash", "-c", '"$@"; echo next', "bash", ...command], {}, { group: true });
      await running.says(/ready/, "stdout");
      // A signal that meets bash just before it waits can send it into an endless loop.
      await eventually(() => / S /.test(readFileSync(`/proc/${running.child.pid}/stat`, "utf8")));
      process.kill(-running.child.pid, "SIGINT");
      const { status, stdout } = await running.ended;
      assertEquals([status, stdout], ["SIGINT", "ready\n"]);
    }
  });

  test("gives the terminal back to the script around it", async (t) => {
    const user = await ordinaryUser(t);
    user.write(
      "script",
      `${user.underpass.join(" ")} run --isolate -- env PS1=inside: bash --norc\nread word; echo "read $word"`,
    );
    const env = { SHELL: "/bin/sh", LANG: "C.UTF-8", HISTFILE: "/dev/null" };
    const tmux = async (...args) => (await user.begin(["tmux", "-S", "tmp/tmux", ...args], env).ended).stdout;
    const shows = (pattern) => eventually(async () => pattern.test(await tmux("capture-pane", "-p")));
    user.begin(["tmux", "-S", "tmp/tmux", "-D"], env);
    await eventually(() => existsSync(`${user.home}/tmp/tmux`));
    await tmux("new-session", "-d", "-x", "200", "bash --norc");
    for (const [line, then] of [["sh script", /^inside:/m], ["exit", /isolated: the/], ["this", /^read this/m]]) {
      await tmux("send-keys", line, "Enter");
      await shows(then);
    }
  });

  test("leaves nothing behind where a socket of the host has just gone", async (t) => {
    const user = await ordinaryUser(t, { "gone/file": "" });
    const server = net.createServer();
    await new Promise((resolve) => server.listen(`${user.home}/gone/socket`, resolve));
    t.defer(() => server.close());
    const wrapper = `#!/bin/sh\n[ -S ${user.home}/gone/socket ] && rm -r ${user.home}/gone\nexec ${
      onPath("bwrap")
    } "$@"`;
    chmodSync(user.write("bin/bwrap", wrapper), 0o755);
    assertEquals([(await user.run(ISOLATE, "echo ran")).stdout, existsSync(`${user.home}/gone`)], ["ran\n", false]);
  });

  test("is not run if the sandbox fails, and the message blames no working namespace", async (t) => {
    const user = await ordinaryUser(t);
    const wrapper = `#!/bin/sh\ncase "$*" in *isolated-helper) exec ${onPath("bwrap")} --no-such-flag;; esac\nexec ${
      onPath("bwrap")
    } "$@"`;
    chmodSync(user.write("bin/bwrap", wrapper), 0o755);
    const { status, stdout, stderr } = await user.run(ISOLATE, "echo ran");
    assertEquals([status, stdout], [2, ""]);
    assertMatch(stderr, /Unknown option --no-such-flag\n.*the cause is in the message above/);
    assertNotMatch(stderr, /sysctl/);
  });
});
