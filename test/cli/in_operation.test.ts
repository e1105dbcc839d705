import { execFileSync } from "node:child_process";
import { createPrivateKey } from "node:crypto";
import { readFileSync } from "node:fs";
import { open } from "node:fs/promises";
import http from "node:http";
import { describe } from "node:test";
import { BINARIES, BUNDLE, ROOT } from "../../scripts/runtimes.ts";
import { assert, assertEquals, assertMatch } from "../support/assert.ts";
import { server } from "../support/certificates.ts";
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
  start,
} from "../support/processes.ts";
import { dial, echoOrigin, listening } from "../support/sockets.ts";
import { test } from "../support/test.ts";

const check = (t, flags, options) => execute(t, cli(["--check", ...flags]), options);

describe("lists on the command line", () => {
  test("gives each file's number of rules, and warns of a doubtful deny file", async (t) => {
    const { path: cwd } = folder(t, { "a": "*.a.test\nx..test\n*.b.test", "d": "*.c.test" });
    assertEquals((await check(t, ["--allow-file", "a", "--deny-file", "d"], { cwd })).stderr.split("\n").slice(0, -2), [
      "underpass: a: 2 rules; skipped 1 that no request could have, the first on line 2",
      "underpass: d: 1 rule",
      'underpass: warning: d may block less than you meant: "*.name" does not cover the name itself; for both, write ".name"',
    ]);
  });

  test("holds a pipe to the size limit", async (t) => {
    const script = `yes "# $(printf %01000d 0)" | head -c 200000000 | "$@"`;
    const { status, stderr } = await execute(t, [
      "sh",
      "-c",
      script,
      "sh",
      ...cli(["--check", "--deny-file", "/dev/stdin"]),
    ]);
    assert(status === 2 && /larger than 128 MiB/.test(stderr), stderr);
  }, LINUX_ONLY);

  test("reloads once it is up if SIGHUP comes while a list loads", async (t) => {
    const pipe = `${folder(t).path}/pipe`;
    execFileSync("mkfifo", [pipe]);
    const running = start(t, cli(["-p", "0", "--deny-file", pipe]));
    // This opens only once the proxy is reading.
    const list = await open(pipe, "w");
    running.child.kill("SIGHUP");
    await list.writeFile("a.test");
    await list.close();
    await running.says(/reloaded/);
    assertEquals(running.lines.stderr.all.filter((line) => line.endsWith("pipe: 1 rule")).length, 2);
  }, LINUX_ONLY);
});

describe("in operation", () => {
  test("passes over what Kubernetes sets, but not a slip", async (t) => {
    const link = "tcp://10.0.0.1:3128";
    const env = {
      UNDERPASS_PROD_PORT: link,
      UNDERPASS_ALLOW_PORT: link,
      UNDERPASS_PORT_1_TCP: link,
      UNDERPASS_SERVICE_PORT: "3128",
    };
    assertEquals((await check(t, [], { env })).status, 0);
    assertMatch((await check(t, [], { env: { UNDERPASS_ALOW_PORT: "443" } })).stderr, /did you mean/);
  });

  test("answers a balancer's health check with or without a PROXY header, and never takes it for local", async (t) => {
    const proxy = await serving(t, ["--admin", "0", "--proxy-protocol", "127.0.0.1"]);
    const status = async (header, path, from) => {
      const client = await dial(t, Number(new URL(proxy.adminUrl).port), { from });
      client.send(`${header}GET ${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`);
      return client.status();
    };
    const v1 = "PROXY TCP4 127.0.0.1 127.0.0.1 5 6\r\n";
    const fromUnixSocket = `\r\n\r\n\0\r\nQUIT\n\x21\x31\0\xd8${"\0".repeat(216)}`;
    for (const header of ["", v1, fromUnixSocket]) {
      assertEquals([await status(header, "/healthz"), await status(header, "/tunnels")], [200, header ? 403 : 200]);
    }
    assertEquals(await status(v1, "/healthz", "127.0.0.2"), 400);
  });

  test("takes one file with a certificate and its key, and names an encrypted key and a TLS alert", async (t) => {
    const encrypted = createPrivateKey(server.key).export({
      type: "pkcs8",
      format: "pem",
      cipher: "aes-128-cbc",
      passphrase: "x",
    });
    const { path: cwd } = folder(t, { both: server.key + server.cert, encrypted });
    assertMatch(
      (await check(t, ["--tls-cert", "both", "--tls-key", "encrypted"], { cwd })).stderr,
      /--tls-key: encrypted holds an encrypted key/,
    );
    const proxy = await serving(t, ["--tls-cert", "both", "--tls-key", "both"], { cwd });
    await proxy.send("\x15\x03\x01\0\x02\x02\x28");
    assertMatch((await proxy.nextRecord()).reason, /TLS alert/);
  });

  test("checks a password file when its source comes over HTTP, as from JSR", async (t) => {
    const port = await listening(
      t,
      http.createServer(({ url }, response) =>
        response.setHeader("Content-Type", "application/typescript").end(
          readFileSync(ROOT + url, "utf8").replace(/^\/\/\/ .*/, "").replace(
            /(?<=(?:from |import\()")(?=[a-z@][\w./-]*")/g,
            "npm:",
          ),
        )
      ),
    );
    // The packages come from the checkout, so that no registry is asked.
    const command = [
      BINARIES.deno,
      "run",
      "-A",
      "--quiet",
      "--node-modules-dir=manual",
      `http://127.0.0.1:${port}/cli/main.ts`,
    ];
    const flags = ["--htpasswd", "test/stored/v1/passwords.txt", "--allow", "b.test"];
    const proxy = await serving(t, flags, { command, cwd: ROOT, env: { DENO_DIR: folder(t).path } });
    const status = (login) => proxy.status(connectHead("a.test:443", basic(login)));
    assertEquals([await status("ann:secret"), await status("ann:wrong")], [403, 407]);
  }, { skip: RUNTIME !== "deno" });

  test("outlives its first client on a Node whose TCP handle has changed", async (t) => {
    const change = 'delete process.binding("tcp_wrap").TCP.prototype.getpeername';
    const script = folder(t).write("changed.mjs", `${change}; await import(${JSON.stringify(BUNDLE)});`);
    const proxy = await serving(t, LOOPBACK_FLAGS, { command: [BINARIES[RUNTIME], script] });
    await (await proxy.open()).text();
    proxy.child.kill("SIGTERM");
    assertEquals((await proxy.ended).status, 0);
  }, { skip: !RUNTIME.startsWith("node") || POSIX_ONLY.skip });

  test("still serves, and warns, on a Deno whose private API has changed", async (t) => {
    const script = folder(t).write("changed.mjs", `delete Deno.serveHttp; await import(${JSON.stringify(BUNDLE)});`);
    const proxy = await serving(t, LOOPBACK_FLAGS, { command: [BINARIES.deno, "run", "-A", script] });
    await proxy.says(/this Deno cannot send a reset/);
    const [client] = await proxy.tunnel(await echoOrigin(t));
    client.send(noise(5e6)).then(() => client.end());
    assertEquals([digest(await client.bytes(Infinity)), client.ending], [digest(noise(5e6)), "fin"]);
  }, { skip: RUNTIME !== "deno" });
});
