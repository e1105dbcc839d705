import { Buffer } from "node:buffer";
import { describe } from "node:test";
import { hashSync } from "bcryptjs";
import { BUNDLE, commandFor, ROOT } from "../../scripts/runtimes.ts";
import { assert, assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { dnsServer } from "../support/dns_server.ts";
import { basic, connectHead, digest, noise } from "../support/peer.ts";
import {
  cli,
  execute,
  folder,
  LINUX_ONLY,
  LOOPBACK_FLAGS,
  POSIX_ONLY,
  RUNTIME,
  serving,
} from "../support/processes.ts";
import { echoOrigin, origin } from "../support/sockets.ts";
import { pick, test } from "../support/test.ts";

describe("underpass", () => {
  test("serves from the one file with no permission but the network", async (t) => {
    const proxy = await serving(t, LOOPBACK_FLAGS, { command: commandFor(RUNTIME, BUNDLE) });
    await proxy.says(new RegExp(`try: curl -x ${proxy.url} `));
    const { port, ...echo } = await echoOrigin(t);
    const [client] = await proxy.tunnel({ ...echo, target: `localhost:${port}` });
    client.send("hello");
    client.end();
    assertEquals(await client.text(), "hello");
    assertEquals(pick(await proxy.nextRecord(), "host", "bytesUp"), { host: "localhost", bytesUp: 5 });
  });

  test("carries a chain of three from source: Node, then Deno, then Bun", async (t) => {
    const chain = [];
    for (const runtime of ["bun", "deno", RUNTIME === "node20" ? "node20" : "node24"]) {
      const upstream = chain.slice(-1).flatMap(({ url }) => ["--upstream", url.replace("//", "//u:p@")]);
      const command = commandFor(runtime, runtime === "node20" ? BUNDLE : `${ROOT}cli/main.ts`);
      chain.push(await serving(t, [...LOOPBACK_FLAGS, "--user", "u:p", ...upstream], { command }));
    }
    const [client] = await chain[2].tunnel(await echoOrigin(t), basic("u:p"));
    client.send(noise(5e6)).then(() => client.end());
    assertEquals(digest(await client.bytes(Infinity)), digest(noise(5e6)));
    for (const hop of chain) {
      assertEquals(pick(await hop.nextRecord(), "bytesDown", "error"), { bytesDown: 5e6, error: undefined });
    }
  });

  test("gives each mistake one line and status 2", async (t) => {
    const { port } = await origin(t);
    const { path: cwd } = folder(t, {
      "allow.txt": "a.test\napi.*.example\n",
      "typo.toml": 'report = true\nalow = ["a.test"]\n',
      "unit.toml": "\n\nidle-timeout = 10\n",
      "user.toml": 'deny = "ok.test"\n[users.ann]\npassword = "x"\ndeny = ["a b"]\n',
      "broken.toml": "\nuser = a:hunter2\n",
      "sha.htpasswd": "# users\nann:{SHA}hunter2\n",
    });
    for (
      const [args, expected, env] of [
        ["--alow x", /unknown flag "--alow"; did you mean --allow\?/],
        ["-allow x", /did you mean --allow\?/],
        ["--allow", /--allow needs a value/],
        ["--allow --report", /--allow needs a value/],
        ["--log json --log none", /given twice/],
        ["--log xml", /--log: "xml" is not pretty, json or none/],
        ["explian a.test:443", /underpass explain/],
        ["--user ann hunter2", /unexpected argument/],
        ["frob", /unexpected argument; the commands are serve, run, explain, learn, connect, forward/],
        [`-p ${port}`, new RegExp(`cannot listen on 127.0.0.1:${port}: the port is in use`)],
        ["--check --listen 0.0.0.0:0", /open proxy.*--user, --allow-client/],
        ["--allow-file missing.txt", /--allow-file: cannot read "missing.txt": no such file/],
        ["--allow-file allow.txt", /^underpass: allow.txt:2: "api.\*.example" has a wildcard in the middle/],
        ["--config typo.toml", /typo.toml:2: unknown key "alow"; did you mean "allow"\?/],
        ["--config unit.toml", /unit.toml:3: idle-timeout: "10" is not a duration/],
        ["--config user.toml", /user.toml:4: deny: "a b"/],
        ["--config broken.toml", /broken.toml:2: not valid TOML/],
        ["--htpasswd sha.htpasswd", /sha.htpasswd:2: .*not a bcrypt or apr1 hash/],
        ["--check", /UNDERPASS_MAX_RATE: "fast"/, { UNDERPASS_MAX_RATE: "fast" }],
        ["--check", /did you mean UNDERPASS_ALLOW\?/, { UNDERPASS_ALOW: "a.test" }],
        ["connect a.test:22", /add --proxy URL or set HTTPS_PROXY/],
        ["forward --proxy 127.0.0.1:1 0.0.0.0:0 a.test:22", /--allow-client/],
        ["run true", /after "--"/],
        ["run --config user.toml -- true", /give the command one with --user/],
      ]
    ) {
      const { status, stdout, stderr } = await execute(t, cli(args.split(" ")), { cwd, env });
      assertMatch(stderr, expected);
      assertMatch(stderr, /^underpass: [^\n]+\n$/);
      assertEquals([args, status, stdout, stderr.includes("hunter2")], [args, 2, "", false]);
    }
  });

  test("prints help and its version", async (t) => {
    assertMatch((await execute(t, cli(["--help"]))).stdout, /--allow-port PORTS .*default: 80,443,563/);
    assertMatch((await execute(t, cli(["connect", "-h"]))).stdout, /ProxyCommand/);
    assertMatch((await execute(t, cli(["--version"]))).stdout, /^\d+\.\d+\.\d+\n$/);
  });

  test("lets a flag beat a variable, and a variable the config, with paths from the config's folder", async (t) => {
    const { write } = folder(t, { "etc/deny.txt": "\r\nBad.test\r\n" });
    const config = write(
      "etc/c.toml",
      Buffer.from('\ufeffallow = ["c.test"]\r\ndeny-file = "deny.txt"\r\n', "utf16le"),
    );
    const explain = async (env, ...args) =>
      (await execute(t, cli(["explain", ...args]), {
        env: { UNDERPASS_CONFIG: config, UNDERPASS_PORT: "tcp://x:1", ...env },
      })).stdout;
    const env = { UNDERPASS_ALLOW: "d.test:1,2,e.test f.test" };
    assertMatch(await explain({}, "c.test:443"), /^allowed/);
    assertMatch(await explain({}, "bad.test:443"), /^denied.*deny Bad.test \(.*etc\/deny.txt:2\)/s);
    assertMatch(await explain(env, "c.test:443"), /^denied/);
    assertMatch(await explain(env, "e.test:443"), /^allowed/);
    assertMatch(await explain(env, "--allow", "g.test", "e.test:443"), /^denied/);
    assertMatch(await explain({ UNDERPASS_DENY_FILE: "" }, "--", "bad.test:443"), /deny Bad.test/);
    assertMatch(await explain({ UNDERPASS_ALLOW: "" }, "c.test:443"), /^denied/);
  });

  test("writes readable lines in which a peer's text stays text", async (t) => {
    const proxy = await serving(t, ["--log", "pretty", "--user", "\x1b[2Jann\u202e:x", "--allow", "a.test"]);
    await proxy.status(connectHead("b.test:443", basic("\x1b[2Jann\u202e:x")));
    assertMatch(
      await proxy.lines.stdout.next(),
      /^\d\d:\d\d:\d\d {2}403 {2}\\u001b\[2Jann\\u202e@127.0.0.1 {2}CONNECT b.test:443 .*add it to --allow$/,
    );
  });

  test("reloads on SIGHUP, and keeps the old policy if a file is broken", async (t) => {
    const echo = await echoOrigin(t);
    const { write } = folder(t);
    const config = write("c.toml", `allow = ["${echo.target}"]\nuser = "a:b"`);
    const proxy = await serving(t, ["--config", config]);
    const [client] = await proxy.tunnel(echo, basic("a:b"));
    write("c.toml", 'allow = ["a b"]');
    proxy.child.kill("SIGHUP");
    await proxy.says(/not reloaded, the old settings stay: .*c.toml:1: allow: "a b"/);
    await proxy.tunnel(echo, basic("a:b"));
    write("c.toml", "allow = []");
    proxy.child.kill("SIGHUP");
    await proxy.says(/: reloaded/);
    assertEquals(await proxy.status(connectHead(echo.target)), 403);
    client.send("alive");
    await client.expect("alive");
  }, POSIX_ONLY);

  test("keeps at a reload what it read from a pipe", async (t) => {
    const command = ["bash", "-c", `exec "$@" --config <(echo 'user = "a:b"')`, "bash", ...cli([])];
    const proxy = await serving(t, [], { command });
    proxy.child.kill("SIGHUP");
    await proxy.says(/: reloaded/);
    assertEquals(await proxy.status(connectHead("a.test:443")), 407);
  }, POSIX_ONLY);

  test("names a refused target once in the readable log", async (t) => {
    const proxy = await serving(t, ["--log", "pretty", "--allow", "b.test"]);
    for (const [target, reason] of [["a.test:443", "not on the allow list"], ["a.test:25", "port 25 is not allowed"]]) {
      await proxy.status(connectHead(target));
      assertMatch(await proxy.lines.stdout.next(), new RegExp(`CONNECT ${target}  ${reason}; add it to --allow$`));
    }
  });

  test("checks bcrypt and apr1 logins", async (t) => {
    const { target } = await origin(t);
    // Both as Apache's htpasswd wrote them.
    const file = folder(t).write(
      "users",
      "ann:$apr1$6av377y2$U4mqXtzIK2NJ0BTfgU9Sg0\r\nbo:$2y$05$FmeFOjWPL/iSHYFUTaxoceW7/7/zTGVX0lgeO/yF/rhuBhcfGxGmW\r\n",
    );
    const proxy = await serving(t, [...LOOPBACK_FLAGS, "--htpasswd", file]);
    const logins = [
      "ann:pä:ss and a long tail",
      "bo:sécret",
      "ann:pä:ss",
      "bo:secret",
      "cy:pä:ss and a long tail",
      "bo:sécret",
    ];
    const statuses = await Promise.all(logins.map((login) => proxy.status(connectHead(target, basic(login)))));
    assertEquals(statuses, [200, 200, 407, 407, 407, 200]);
  });

  test("keeps tunnels and known logins moving under a flood of wrong passwords", async (t) => {
    const echo = await echoOrigin(t);
    const file = folder(t).write("users", `ann:${hashSync("right", 4)}\nslow:$2b$17$${"a".repeat(53)}\n`);
    const proxy = await serving(t, [...LOOPBACK_FLAGS, "--htpasswd", file, "--connect-timeout", "0"]);
    const [client] = await proxy.tunnel(echo, basic("ann:right"));
    // Each of these takes many seconds, so a first answer of 503 means that the queue is full and a hash under way.
    const flood = Array.from({ length: 40 }, (_, i) => proxy.status(connectHead(echo.target, basic(`slow:${i}`))));
    assertEquals(await Promise.race(flood), 503);
    for (let i = 0; i < 500; i++) await client.expect(await client.send("ping") && "ping");
    await proxy.tunnel(echo, basic("ann:right"));
    assertEquals(proxy.lines.stdout.all.filter((line) => line.includes('"status":407')), []);
  });

  test("asks the given DNS server, once, and only for allowed names", async (t) => {
    const { port } = await origin(t);
    const dns = await dnsServer(t, { "a.test": ["127.0.0.1"], "slow.test": "silent" });
    const proxy = await serving(t, [
      ...LOOPBACK_FLAGS,
      "--dns",
      dns.address,
      "--deny",
      "no.test",
      "--connect-timeout",
      "1500ms",
    ]);
    const ask = (host) => proxy.status(connectHead(`${host}.test:${port}`));
    const slow = ask("slow");
    assertEquals([await ask("no"), await ask("a"), await ask("a"), await ask("gone"), await slow], [
      403,
      200,
      200,
      502,
      504,
    ]);
    assertEquals(dns.questions.all.filter((name) => name !== "slow.test"), ["a.test", "gone.test"]);
  });

  test("dials from the local address, with half-close intact", async (t) => {
    const proxy = await serving(t, [...LOOPBACK_FLAGS, "--local-address", "127.0.0.9"]);
    const far = await origin(t);
    for (const order of [[0, 1], [1, 0]]) {
      const ends = await proxy.tunnel(far);
      assertEquals(ends[1].socket.remoteAddress, "127.0.0.9");
      const [first, second] = order.map((index) => ends[index]);
      first.send("question");
      first.end();
      assertEquals(await second.text(), "question");
      second.send(noise(9e6)).then(() => second.end());
      assertEquals(digest(await first.bytes(Infinity)), digest(noise(9e6)));
    }
  });

  test("shares a port with --reuse-port, or says why it cannot", async (t) => {
    if (RUNTIME === "node20" || RUNTIME === "deno") {
      for (const flags of [["-p", "0"], ["--check"]]) {
        const { status, stderr } = await execute(t, cli([...flags, "--reuse-port"]));
        assert(status === 2 && /--reuse-port needs (Node 22|deno run --unstable-net)/.test(stderr), stderr);
      }
      if (RUNTIME === "node20") return;
    }
    const command = commandFor(RUNTIME, BUNDLE, ["--allow-net", "--unstable-net"]);
    const first = await serving(t, ["--reuse-port", "--allow", "a.test"], { command });
    const second = await serving(t, ["--reuse-port", "--allow", "a.test", "--listen", String(first.port)], { command });
    for (let i = 0; i < 40; i++) assertEquals(await first.status(connectHead("b.test:443")), 403);
    assertNotMatch((await first.nextRecord()).id, new RegExp((await second.nextRecord()).id.split("-")[0]));
  }, LINUX_ONLY);
});
