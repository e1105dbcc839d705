// Every attempt is carried or recorded, however little time and room the proxy has.

import { execFileSync } from "node:child_process";
import dgram from "node:dgram";
import { readdirSync, readFileSync } from "node:fs";
import process from "node:process";
import { describe } from "node:test";
import { assert, assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { echoOrigin, freePort, origin } from "../support/sockets.ts";
import { eventually, test } from "../support/test.ts";
import { allowing, ordinaryUser, UID } from "./ordinary_user.ts";
import { python, pythonCommand, summary, withRecords } from "./python.ts";

const STRICT = ["--isolate", "--fail-on-deny"];
/** The program's lines up to here have run when it says so, and the rest waits for a line of input. */
const PAUSE = `print("paused", os.getpid(), flush=True); input()`;
const PROXY = `("127.0.0.1", int(os.environ["http_proxy"].split(":")[2]))`;

/** Runs a program whose part after `PAUSE` is over before the proxy gets any processor time. */
async function whileStopped(user, flags, program) {
  const running = user.begin(pythonCommand(user, flags, `${program}\nprint("done", flush=True); os._exit(0)`));
  await running.says(/^paused/, "stdout");
  running.child.kill("SIGSTOP");
  await eventually(() => / T /.test(readFileSync(`/proc/${running.child.pid}/stat`, "utf8")));
  running.child.stdin.write("\n");
  await running.says(/^done/, "stdout");
  running.child.kill("SIGCONT");
  return withRecords(await running.ended);
}

/** Passes each question on to `server` after `ms`. */
async function slowDns(t, server, ms) {
  const socket = dgram.createSocket("udp4");
  const [askers, timers] = [new Map(), []];
  const port = Number(server.split(":")[1]);
  socket.on("message", (message, from) => {
    const id = message.readUint16BE(0);
    if (from.port === port) return socket.send(message, askers.get(id), "127.0.0.1");
    askers.set(id, from.port);
    timers.push(setTimeout(() => socket.send(message, port, "127.0.0.1"), ms));
  });
  await new Promise((resolve) => socket.bind(0, "127.0.0.1", resolve));
  t.defer(() => (timers.forEach(clearTimeout), socket.close()));
  return `127.0.0.1:${socket.address().port}`;
}

describe("a proxy that is starved of processor time", () => {
  for (const [way, flags] of [["captured", STRICT], ["proxy", STRICT], ["proxy", ["--fail-on-deny"]]]) {
    test(`delivers and judges all that came by the ${way} way, with ${flags[0]}`, async (t) => {
      const received = [];
      const serve = (peer) => peer.bytes(Infinity).then(({ length }) => (received.push(length), peer.end()));
      const [{ port }, user] = [await origin(t, { serve }), await ordinaryUser(t)];
      const send = way === "captured"
        ? `s = socket.create_connection((addresses[host], ${port})); s.sendall(bytes(1000))`
        : `s = socket.create_connection(${PROXY}); s.sendall(f"CONNECT {host}:${port} HTTP/1.1\\n\\n".encode() + bytes(1000))`;
      const { status, records, stderr } = await whileStopped(
        user,
        [...flags, ...allowing(port)],
        `addresses = {host: socket.gethostbyname(host) for host in ["site.test", "no.test"] if ${
          way === "captured" ? "True" : "False"
        }}
${PAUSE}
for host in ["site.test"] * 300 + ["no.test"]: ${send}; s.close()`,
      );
      await eventually(() => received.length >= 300);
      assertEquals([status, records.length, received], [1, 301, Array(300).fill(1000)], stderr.slice(-2000));
      assertMatch(stderr, /--fail-on-deny: 1 refused$/m);
    });
  }

  test("judges and records each connection that was reset before it was accepted", async (t) => {
    const [{ port }, local, user] = [await echoOrigin(t), await echoOrigin(t), await ordinaryUser(t)];
    const { status, records, stderr } = await whileStopped(
      user,
      [...STRICT, ...allowing(port), "--allow", `localhost:${local.port}`],
      `targets = [(socket.gethostbyname(host), ${port}) for host in ["site.test", "no.test", "no.test"]]
kept = socket.create_connection(targets[0]); kept.send(b"x"); kept.recv(1)
${PAUSE}
for target in targets + [("2001:db8::7", 80), ("127.0.0.1", ${local.port})]: reset(socket.create_connection(target))`,
    );
    assertEquals(
      [status, summary(records).map((line) => line.replace(/ (?:200|502)$/, ""))],
      [
        1,
        ["2001:db8::7 80 403", `localhost ${local.port}`, ...Array(2).fill(`no.test ${port} 403`)]
          .concat(Array(2).fill(`site.test ${port}`)).map((line) => `captured ${line}`),
      ],
      stderr,
    );
    assertMatch(stderr, /^no.test:\d+ +denied +2 .*is not allowed.*\n(?:.*\n)*.*--fail-on-deny: 3 refused$/m);
  });

  test("says that it cannot account for a connection to the proxy that was reset unread", async (t) => {
    const { status, stderr } = await whileStopped(
      await ordinaryUser(t),
      STRICT,
      `${PAUSE}\ns = socket.create_connection(${PROXY}); s.send(b"CONNECT no.test:1 HTTP/1.1\\n\\n"); reset(s)`,
    );
    assertEquals(status, 1);
    assertMatch(stderr, /counted 1 connection with no record.*\n.*not every connection could be judged$/m);
  });
});

describe("a proxy that is starved of descriptors", () => {
  test("resets what it has no room for, judges it all the same, and recovers", async (t) => {
    const [{ port }, user] = [await echoOrigin(t), await ordinaryUser(t)];
    const command = pythonCommand(
      user,
      [...STRICT, ...allowing(port)],
      `held = []
while len(held) < 100:
  try: s = socket.create_connection(("site.test", ${port}), 20); s.send(b"x"); assert s.recv(1); held.append(s)
  except ConnectionError: break
print(10 < len(held) < 100); echo("no.test", 443)
for s in held: s.shutdown(socket.SHUT_WR); s.recv(1); s.close()
echo("site.test", ${port})`,
    );
    const { status, lines, stderr } = withRecords(
      await user.begin(["sh", "-c", 'ulimit -n 128; exec "$@"', "sh", ...command]).ended,
    );
    assertEquals([status, lines], [1, ["True", "failed", "hi"]], stderr);
    assertMatch(stderr, /^site.test:\d+ +failed +1 .*out of file descriptors.* raise ulimit -n$/m);
    assertMatch(stderr, /--fail-on-deny: 1 refused$/m);
  });

  test("accounts for what came while it had none at all, and recovers", async (t) => {
    const [{ port }, user] = [await echoOrigin(t), await ordinaryUser(t)];
    const running = user.begin(pythonCommand(
      user,
      [...STRICT, ...allowing(port)],
      `no = socket.gethostbyname("no.test"); ${PAUSE}
for _ in range(5): knock(no, ${port}).close()
socket.gethostbyname("round.test"); socket.gethostbyname("trip.test"); print("tried", flush=True); input()
echo("site.test", ${port})`,
    ));
    await running.says(/^paused/, "stdout");
    const { pid } = running.child;
    const limit = (soft) =>
      execFileSync("prlimit", [`--pid=${pid}`, `--nofile=${soft}:`], {
        uid: UID,
        gid: process.getuid() ? undefined : UID,
      });
    const open = readdirSync(`/proc/${pid}/fd`).map(Number);
    limit(open.concat(open.length).findIndex((_, descriptor) => !open.includes(descriptor)));
    running.child.stdin.write("\n");
    await running.says(/^tried/, "stdout");
    limit(1024);
    running.child.stdin.write("\n");
    const { status, lines, records, stderr } = withRecords(await running.ended);
    assertEquals([status, lines.at(-1), records.length], [1, "hi", 6], stderr);
    assertMatch(stderr, /--fail-on-deny: 5 refused$/m);
  });

  test("judges what is over --max-connections, also at the proxy's own port", async (t) => {
    const [{ port }, user] = [await echoOrigin(t), await ordinaryUser(t)];
    const { status, lines, records } = await python(
      user,
      ["--fail-on-deny", "--max-connections", "1", ...allowing(port)],
      `kept = socket.create_connection(("site.test", ${port})); kept.send(b"x"); kept.recv(1)
for host in ["site.test", "no.test"]:
  s = socket.create_connection(${PROXY}); s.send(f"CONNECT {host}:${port} HTTP/1.1\\n\\n".encode()); print(s.recv(999).split()[1].decode())`,
    );
    assertEquals([status, lines, records.length], [1, ["503", "403"], 3]);
  });
});

describe("the end of a run", () => {
  test("waits for a slow lookup to deliver what was sent, in both modes", async (t) => {
    await Promise.all([
      [["--isolate"], (port) => `socket.create_connection(("site.test", ${port})).send(b"last words")`],
      [[], (port) => `socket.create_connection(${PROXY}).send(b"CONNECT site.test:${port} HTTP/1.1\\n\\nlast words")`],
    ].map(async ([flags, program]) => {
      const [sink, user] = [await origin(t), await ordinaryUser(t)];
      const command = pythonCommand(user, [...flags, ...allowing(sink.port)], program(sink.port));
      // The slowness is what is tested.
      command[command.indexOf(user.dns.address)] = await slowDns(t, user.dns.address, 4000);
      const { ended } = user.begin(command);
      assertEquals(await (await sink.next()).text(), "last words");
      assertNotMatch((await ended).stderr, /warning/);
    }));
  });

  test("judges what a process that was left running does up to its end", async (t) => {
    const [{ port }, user] = [await echoOrigin(t), await ordinaryUser(t)];
    const { status, stderr } = await python(
      user,
      ["--fail-on-deny", ...allowing(port)],
      `import time
kept = socket.create_connection(("site.test", ${port})); kept.send(b"x"); kept.recv(1); parent = os.getpid()
if os.fork() == 0:
  while os.getppid() == parent: time.sleep(0.01)
  for _ in range(2000): echo("no.test", 443); time.sleep(0.01)`,
    );
    assertEquals(status, 1);
    assertMatch(stderr, /^no.test:443 +denied /m);
    assertNotMatch(stderr, /^no.test:443 +failed /m);
  });

  test("lets a process that was left running clean up, and says that it was ended", async (t) => {
    const user = await ordinaryUser(t);
    const script = `sh -c 'trap "echo cleaned; exit" TERM; touch ready; while :; do sleep 0.02; done' &
      until [ -e ready ]; do sleep 0.02; done`;
    const { stdout, stderr } = await user.run(["--isolate"], script);
    assertEquals(stdout, "cleaned\n");
    assertMatch(stderr, /left processes running/);
  });

  test("says that a rule held the port at which the command failed to listen", async (t) => {
    const [user, port] = [await ordinaryUser(t), await freePort()];
    const { stderr } = await python(
      user,
      ["--allow", `localhost:${port}`],
      `socket.create_server(("127.0.0.1", ${port}))`,
    );
    assertMatch(stderr, new RegExp(`a rule carries port ${port} of localhost to the host, where nothing listens`));
  });

  test("counts a tunnel that --revoke-on-reload has reset as a refusal", async (t) => {
    const [{ port }, user] = [await echoOrigin(t), await ordinaryUser(t, { "rules/deny.txt": "" })];
    const running = user.begin(pythonCommand(
      user,
      [...STRICT, ...allowing(port), "--deny-file", "rules/deny.txt", "--auto-reload", "--revoke-on-reload"],
      `s = socket.create_connection(("site.test", ${port})); s.send(b"x"); s.recv(1); print("open", flush=True)
try: s.recv(1)
except ConnectionResetError: print("reset")`,
    ));
    await running.says(/^open/, "stdout");
    user.write("rules/deny.txt", "site.test\n");
    const { status, lines, stderr } = withRecords(await running.ended);
    assertEquals([status, lines], [1, ["open", "reset"]], stderr);
    assertMatch(stderr, /^site.test:\d+ +denied +1 .* revoked by a reload/m);
  });

  test("shows a connection that --idle-timeout cut, with the flag", async (t) => {
    const [{ port }, user] = [await echoOrigin(t), await ordinaryUser(t)];
    const { stderr } = await python(
      user,
      ["--idle-timeout", "200ms", ...allowing(port)],
      `try: socket.create_connection(("site.test", ${port})).recv(1)\nexcept OSError: pass`,
    );
    assertMatch(stderr, /^site.test:\d+ +timed out +1 .* see --idle-timeout$/m);
  });
});

describe("the program in a record", () => {
  const NAME = `import ctypes\ndef name(text): ctypes.CDLL(None).prctl(15, text)\n`;

  test("is named in both modes, without its arguments, also if it is refused", async (t) => {
    const [{ port }, user] = [await echoOrigin(t), await ordinaryUser(t)];
    const titled =
      `process.title = "npm i s3cret"; require("http").get(process.env.http_proxy, { path: "http://npm.test/" }, (r) => r.resume())`;
    const script = `curl -s http://no.test/s3cret; curl -s https://tls.test/; node -e '${titled}'
      echo hi | nc -N -X connect -x \${http_proxy#*//} site.test ${port}`;
    const direct = `curl -s --noproxy '*' bare.test; nc -w5 2001:db8::7 22`;
    for (const [flags, more] of [[[], ":"], [["--isolate"], direct]]) {
      const { records, stderr } = withRecords(
        await user.run([...flags, "--log", "json", ...allowing(port)], `${script}; ${more}`),
      );
      assertEquals(Object.fromEntries(records.map(({ host, program }) => [host, program])), {
        "no.test": "curl",
        "tls.test": "curl",
        "npm.test": "npm",
        "site.test": "nc",
        ...flags[0] && { "bare.test": "curl", "2001:db8::7": "nc" },
      });
      assertMatch(stderr, /^DESTINATION .* DOWN +PROGRAM\n(?:.*\n)*site.test:\d+ +allowed +1 +3 B +3 B +nc$/m);
      assertNotMatch(stderr, /s3cret/);
    }
  });

  test("stays text in the table, the log and the allow list", async (t) => {
    const [{ port }, user] = [await echoOrigin(t), await ordinaryUser(t)];
    const { stderr, records } = await python(
      user,
      [...allowing(port), "--log-file", "log"],
      `${NAME}name(b"\\n*\\x1b[2J\\n"); echo("site.test", ${port})`,
    );
    assertEquals(records[0].program, "\n*\x1b[2J\n");
    const { stdout } = await user.begin([...user.underpass, "learn", "log"]).ended;
    for (const shown of [stderr, stdout]) {
      assert(shown.includes("\\u000a*\\u001b[2J\\u000a") && !shown.includes("\x1b"), shown);
    }
    assertEquals(stdout.trim().split("\n").length, 2);
  });

  test("is looked for only for a destination's first connections, and not if it has gone", async (t) => {
    const [{ port }, user] = [await echoOrigin(t), await ordinaryUser(t)];
    const { records } = await whileStopped(
      user,
      ["--isolate", ...allowing(port)],
      `gone = socket.gethostbyname("gone.test")
for _ in range(12): echo("site.test", ${port})
${PAUSE}
knock(gone, 80).close()`,
    );
    const programsAt = (name) => records.filter(({ host }) => host === name).map(({ program }) => program).sort();
    assertEquals(programsAt("site.test"), [...Array(8).fill("python3"), ...Array(4).fill(undefined)]);
    assertEquals(programsAt("gone.test"), [undefined]);
  });
});
