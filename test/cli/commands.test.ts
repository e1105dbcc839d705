import { Buffer } from "node:buffer";
import { once } from "node:events";
import { existsSync, readFileSync, renameSync } from "node:fs";
import { describe } from "node:test";
import { BINARIES, BUNDLE, commandFor } from "../../scripts/runtimes.ts";
import { assert, assertEquals, assertMatch } from "../support/assert.ts";
import { dnsServer } from "../support/dns_server.ts";
import { connectHead, digest, noise } from "../support/peer.ts";
import { cli, execute, folder, LOOPBACK_FLAGS, POSIX_ONLY, RUNTIME, serving, start } from "../support/processes.ts";
import { dial, echoOrigin, origin } from "../support/sockets.ts";
import { eventually, test } from "../support/test.ts";

const node = (script, ...args) => [BINARIES.node24, "-e", script, ...args];

/** A workload that opens a tunnel to each argument through HTTPS_PROXY, and prints the statuses. */
const WORKLOAD = `(async () => {
  const { port } = new URL(process.env.HTTPS_PROXY);
  for (const target of process.argv.slice(1)) {
    const socket = require("net").connect(port, "127.0.0.1").end("CONNECT " + target + " HTTP/1.1\\r\\n\\r\\nhello");
    console.log((await require("stream/consumers").text(socket)).slice(9, 12));
  }
})()`;

describe("underpass run", () => {
  test("sets the variables, uses no shell and passes the status on", async (t) => {
    const script = "console.log(JSON.stringify([process.env, process.argv[1]])); process.exit(7)";
    const { status, stdout, stderr } = await execute(t, cli(["run", "--", ...node(script, "$HOME; *")]), {
      env: { NO_PROXY: "a", no_proxy: "b", ALL_PROXY: "hunter2", UNDERPASS_UPSTREAM: "u:hunter2@127.0.0.1:1" },
    });
    const [env, argument] = JSON.parse(stdout);
    assertMatch(env.HTTPS_PROXY, /^http:\/\/127.0.0.1:\d+$/);
    assertEquals([env.HTTP_PROXY, env.https_proxy, env.http_proxy], Array(3).fill(env.HTTPS_PROXY));
    assertEquals([status, argument, env.NODE_USE_ENV_PROXY, env.NO_PROXY, env.no_proxy], [
      7,
      "$HOME; *",
      "1",
      undefined,
      undefined,
    ]);
    assertMatch(stderr, /made no request/);
    assert(!stdout.includes("hunter2"));
  });

  test("passes signals on, and reports a command that is missing", async (t) => {
    for (const [signal, expected] of [["SIGTERM", 143], ["SIGINT", 130], ["SIGHUP", 129]]) {
      const running = start(t, cli(["run", "--", ...node("console.error('ready'); setTimeout(() => {}, 20000)")]));
      await running.says(/ready/);
      running.child.kill(signal);
      assertEquals((await running.ended).status, expected);
    }
    const { status, stderr } = await execute(t, cli(["run", "--", "no-such-command"]));
    assert(status === 127 && stderr.includes("no such command"), stderr);
  }, POSIX_ONLY);

  test("takes HTTPS_PROXY as its upstream, and NO_PROXY as its exceptions", async (t) => {
    const { port } = await echoOrigin(t);
    const outer = await serving(t, [...LOOPBACK_FLAGS, "--resolve", "far.test=127.0.0.1"]);
    const flags = [...LOOPBACK_FLAGS, "--dns", (await dnsServer(t, { "a.near.test": ["127.0.0.1"] })).address];
    const { stdout, stderr } = await execute(
      t,
      cli(["run", ...flags, "--", ...node(WORKLOAD, `far.test:${port}`, `a.near.test:${port}`)]),
      {
        env: { HTTPS_PROXY: outer.url, NO_PROXY: "near.test, ::1,<local>" },
      },
    );
    assertEquals([stdout, (await outer.nextRecord()).host], ["200\n200\n", "far.test"]);
    assertMatch(stderr, /"host":"a.near.test","port":\d+,"address"/);
  });

  test("keeps a space in an upstream's password, in a variable that lists several", async (t) => {
    const env = { UNDERPASS_UPSTREAM: "http://a.test:1 http://u:12 pass word@b.test:2, socks5://c.test:3 direct://" };
    const { stdout } = await execute(t, cli(["explain", "far.test:443"]), { env });
    assertMatch(
      stdout,
      /route: +http:\/\/a.test:1, then http:\/\/b.test:2, then socks5:\/\/c.test:3, then direct:\/\/$/m,
    );
  });

  test("inherits the route that curl would take, for each scheme", async (t) => {
    const reply = (status) => ({
      serve: (peer) => peer.head().then(() => peer.send(`HTTP/1.1 ${status} X\r\n\r\n`)).then(() => peer.end()),
    });
    const [a, b, site] = [await origin(t, reply(201)), await origin(t, reply(202)), await origin(t, reply(203))];
    const script = `for (const start of ["GET http://", "CONNECT "]) {
      const socket = require("net").connect(new URL(process.env.http_proxy).port, "127.0.0.1");
      socket.end(start + process.argv[1] + " HTTP/1.1\\r\\n\\r\\n").resume();
    }`;
    const cases = [
      [{ ALL_PROXY: a.url }, [a.url, a.url]],
      [{ http_proxy: a.url }, [a.url, undefined]],
      [{ HTTPS_PROXY: a.url }, [undefined, a.url]],
      [{ HTTP_PROXY: a.url, HTTPS_PROXY: b.url }, [a.url, b.url]],
      [{ all_proxy: a.url, https_proxy: b.url, NO_PROXY: "127.*,*corp" }, [a.url, b.url]],
      [{ ALL_PROXY: a.url, NO_PROXY: "a.test;mycorp.test" }, [undefined, undefined]],
      [{ ALL_PROXY: a.url, NO_PROXY: "a.test|*corp.test" }, [undefined, undefined]],
      [{ ALL_PROXY: a.url, no_proxy: "127.*" }, [undefined, undefined], site.target],
    ];
    await Promise.all(cases.map(async ([env, expected, target = `127.mycorp.test:${site.port}`]) => {
      const flags = [...LOOPBACK_FLAGS, "--resolve", "127.mycorp.test=127.0.0.1"];
      const { stderr } = await execute(t, cli(["run", ...flags, "--", ...node(script, target)]), { env });
      const records = stderr.match(/^\{.*/gm).map((line) => JSON.parse(line));
      const routes = ["GET", "CONNECT"].map((method) => records.find((record) => record.method === method).upstream);
      assertEquals([env, routes, stderr.includes("left out")], [env, expected, false]);
    }));
  });

  test("watches a workload, learns an allow list from it, and enforces that", async (t) => {
    const { port } = await echoOrigin(t);
    const dns = await dnsServer(t, Object.fromEntries(["a", "b", "c"].map((name) => [`${name}.test`, ["127.0.0.1"]])));
    const run = (flags, ...hosts) =>
      execute(
        t,
        cli([
          "run",
          ...LOOPBACK_FLAGS,
          "--dns",
          dns.address,
          ...flags,
          "--",
          ...node(WORKLOAD, ...hosts.map((host) => `${host}.test:${port}`)),
        ]),
      );
    const watched = await run(["--deny", "ads.test", "--report", "--allow", "b.test"], "b", "a", "ads", "a");
    assertMatch(
      watched.stderr,
      /DESTINATION +DECISION +COUNT +UP +DOWN.*\na.test:\d+ +would deny +2 +10 B +10 B.*\nads.test:\d+ +denied +1 .*\nb.test:\d+ +allowed +1 /,
    );

    const { write } = folder(t);
    const forged = JSON.stringify({ time: "", id: "", client: "", rule: "", host: "x.test\n*", port: 1 });
    const learnt = await execute(
      t,
      cli(["learn", write("log", Buffer.from(`\ufeff${watched.stderr}`, "utf16le")), "-"]),
      { input: forged },
    );
    assertMatch(learnt.stderr, /read 4 records; skipped 6 lines/);
    assertMatch(
      learnt.stdout,
      /^#.*\na.test:\d+ +# 2( by \S+)?\nb.test:\d+ +# 1( by \S+)?\n\n# Refused:\n# ads.test:\d+ +# 1( by \S+)?; .*\n$/,
    );
    assertEquals(
      (await run(["--allow-file", write("allow.txt", learnt.stdout)], "a", "b", "c", "ads")).stdout,
      "200\n200\n403\n403\n",
    );
  });
});

describe("underpass run in CI", () => {
  test("keeps what the user had in the variables that it sets", async (t) => {
    const env = {
      JAVA_TOOL_OPTIONS: "-Xmx1g",
      GIT_SSH_COMMAND: "ssh -i k",
      GIT_CONFIG_COUNT: "1",
      GIT_CONFIG_KEY_0: "a.b",
    };
    const { stdout } = await execute(
      t,
      cli(["run", "--user", "u:hunter2", "--", ...node("console.log(JSON.stringify(process.env))")]),
      { env },
    );
    const seen = JSON.parse(stdout);
    assertMatch(seen.JAVA_TOOL_OPTIONS, /^-Xmx1g -Dhttp.proxyHost=127.0.0.1 (?!.*hunter2)/);
    assertMatch(seen.GIT_SSH_COMMAND, /^ssh -i k -o 'ProxyCommand=.* connect /);
    assertEquals([seen.GIT_CONFIG_COUNT, seen.GIT_CONFIG_KEY_0, seen.GIT_CONFIG_KEY_1], ["2", "a.b", "http.proxy"]);
  });

  test("fails on a refusal, names --allow-loopback, and writes the log and the step summary", async (t) => {
    const [{ target }, { path, write }] = [await echoOrigin(t), folder(t)];
    const env = { GITHUB_STEP_SUMMARY: write("summary", "earlier\n") };
    const run = (...flags) =>
      execute(
        t,
        cli(["run", "--fail-on-deny", "--log-file", `${path}/log`, ...flags, "--", ...node(WORKLOAD, target)]),
        { env },
      );
    const refused = await run();
    assertEquals([refused.status, refused.stdout, refused.stderr.includes("{")], [1, "403\n", false]);
    assertMatch(refused.stderr, /denied .*--allow-loopback.*\n.*variables only.*\n.*--fail-on-deny: 1 refused/);
    assertEquals((await run("--allow-loopback")).status, 0);
    assertMatch(
      readFileSync(`${path}/summary`, "utf8"),
      /^earlier\n\n### Underpass\n\n```text\nDESTINATION.*denied.*```\n.*allowed.*```\n$/s,
    );
    const learnt = await execute(t, cli(["learn", `${path}/log`]));
    assertMatch(learnt.stderr, /read 2 records/);
    assertMatch(learnt.stdout, /^#.*\n\n# Loopback .*--allow-loopback.\n$/);
  });

  test("says that the command goes after --", async (t) => {
    const { status, stderr } = await execute(t, cli(["run", "curl", "-s", "http://a.test"]));
    assertEquals([status, stderr], [2, 'underpass: put the command after "--": underpass run -- COMMAND\n']);
  });

  test("learns from a record anywhere in a line", async (t) => {
    const record = (host) => JSON.stringify({ time: "", id: "", client: "", rule: "a } {", host, port: 443 });
    const input = [
      `....${record("a.test")}..${record("b.test")} ok`,
      `2026-01-01T00:00:00Z web-1 | ${record("c.test")}`,
      JSON.stringify({ log: `.${record("d.test")}\n`, stream: "stderr" }),
    ].join("\n");
    assertEquals((await execute(t, cli(["learn"]), { input })).stdout.match(/^\w/gm), [..."abcd"]);
  });

  test("opens the log file anew at SIGHUP and SIGUSR1 while serving, and no debugger", async (t) => {
    const log = `${folder(t).path}/log`;
    const proxy = await serving(t, ["--log-file", log, "--allow", "b.test"]);
    for (const signal of ["SIGHUP", "SIGUSR1"]) {
      renameSync(log, `${log}.old`);
      proxy.child.kill(signal);
      await eventually(() => existsSync(log));
      assertEquals(await proxy.status(connectHead(`${signal}.test:443`)), 403);
      await eventually(() => readFileSync(log, "utf8").includes(signal.toLowerCase()));
    }
    assertEquals([proxy.lines.stdout.all, proxy.lines.stderr.all.filter((line) => /debugger/i.test(line))], [[], []]);
  }, POSIX_ONLY);
});

describe("underpass explain", () => {
  test("gives the decision and its rule, and neither looks up nor dials", async (t) => {
    const [dns, listener] = [await dnsServer(t), await origin(t)];
    const config = folder(t).write(
      "c.toml",
      `
      allow = ["${listener.target}", ".a.test"]
      dns = "${dns.address}"
      resolve = "db.a.test=127.0.0.1"
      [users.ann]
      password = "x"
      allow = "b.test"
    `,
    );
    for (
      const [args, status, expected] of [
        [listener.target, 0, /rule: +allow 127.0.0.1/],
        ["https://x.a.test/path", 0, /^allowed +x.a.test:443\nrule: +allow .a.test \(.*c.toml:2\)\n.*not looked up/s],
        ["db.a.test:443", 1, /guard \(loopback\).*--allow-private 127.0.0.1/s],
        ["--upstream socks4://127.0.0.1:1 db.a.test:443", 1, /guard \(loopback\)/],
        ["b.test 443", 1, /add "b.test:443" to allow in .*c.toml/],
        ["--as ann b.test:443", 0, /allow b.test/],
        ["--as ann a.test:443", 1, /\[users.ann\]/],
        ["--as nan a.test:443", 2, /no user "nan"/],
      ]
    ) {
      const result = await execute(t, cli(["explain", "--config", config, ...args.split(" ")]));
      assertMatch(result.stdout + result.stderr, expected);
      assertEquals(result.status, status);
    }
    assertEquals([dns.questions.all, listener.peers.all], [[], []]);
  });
});

describe("underpass connect", () => {
  const connect = (...args) => [...commandFor(RUNTIME, BUNDLE), "connect", ...args];

  test("is binary-clean, and passes the end of its input on", async (t) => {
    const [proxy, { port }] = [await serving(t), await echoOrigin(t)];
    const { status, bytes } = await execute(t, cli(["connect", "127.0.0.1", String(port)]), {
      input: noise(5e6),
      env: { HTTPS_PROXY: proxy.url },
    });
    assertEquals([status, digest(bytes)], [0, digest(noise(5e6))]);
  });

  test("goes on sending after the far side's end, and passes that end on while its input stays open", async (t) => {
    const [proxy, far] = [await serving(t), await origin(t)];
    // A pipe, as ssh gives it; Node itself gives a child sockets.
    const pipe = `${folder(t).path}/pipe`;
    await execute(t, ["mkfifo", pipe]);
    const reader = start(t, ["cat", pipe]);
    const { child, ended } = start(t, [
      "sh",
      "-c",
      'exec "$@" > "$0"',
      pipe,
      ...connect("--proxy", proxy.url, far.target),
    ]);
    const server = await far.next();
    server.send("no line end");
    await once(reader.child.stdout, "data");
    await server.end();
    // Deno cannot close its output before it exits.
    if (RUNTIME !== "deno") await reader.ended;
    child.stdin.write("after");
    await server.expect("after");
    assertEquals((await reader.ended).stdout, "no line end");
    child.stdin.end();
    assertEquals([await server.text(), (await ended).status], ["", 0]);
  });

  test("stops when the reader of its output has gone", async (t) => {
    const [proxy, far] = [await serving(t), await origin(t)];
    const { child, exited } = start(t, connect("--proxy", proxy.url, far.target));
    await once(child.stdout.destroy(), "close");
    (await far.next()).send("unwanted");
    assertEquals(await exited, 0);
  });

  test("names the variable that holds a bad URL", async (t) => {
    const { status, stderr } = await execute(t, cli(["connect", "a.test:22"]), {
      env: { HTTPS_PROXY: "ftp://a.test" },
    });
    assert(status === 2 && stderr.startsWith("underpass: HTTPS_PROXY: a proxy's URL"), stderr);
  });

  test("exits 1 with the proxy's reason", async (t) => {
    const proxy = await serving(t, []);
    const { ended } = start(t, connect("--proxy", proxy.url, "a.test:22"));
    const { status, stdout, stderr } = await ended;
    assertEquals([status, stdout, stderr], [
      1,
      "",
      "underpass: the proxy answered 403 Forbidden: port 22 is not allowed for a.test\n",
    ]);
  });
});

describe("underpass forward", () => {
  test("leads a local port to the target, and outlives a refusal", async (t) => {
    const [proxy, echo] = [await serving(t, [...LOOPBACK_FLAGS, "--max-per-client", "1"]), await echoOrigin(t)];
    const forward = start(t, cli(["forward", "--proxy", proxy.url, "0", echo.target]));
    const port = Number((await forward.says(/forwarding 127.0.0.1:(\d+)/))[1]);
    const client = await dial(t, port);
    await client.expect(await client.send("first") && "first");
    assertEquals(await dial(t, port).then((refused) => refused.text(), () => ""), "");
    await forward.says(/429 Too Many Requests/);
    client.send(noise(2e6)).then(() => client.end());
    assertEquals(digest(await client.bytes(Infinity)), digest(noise(2e6)));
    forward.child.kill("SIGTERM");
    assertEquals((await forward.ended).status, 0);
  }, POSIX_ONLY);
});
