import { once } from "node:events";
import net from "node:net";
import { describe } from "node:test";
import { BUNDLE, commandFor, ROOT } from "../../scripts/runtimes.ts";
import { assert, assertEquals, assertMatch, assertRejects } from "../support/assert.ts";
import { ca, server } from "../support/certificates.ts";
import { dnsServer } from "../support/dns_server.ts";
import { basic, connectHead } from "../support/peer.ts";
import {
  blackHole,
  descriptors,
  execute,
  folder,
  LINUX_ONLY,
  LOOPBACK_FLAGS,
  POSIX_ONLY,
  RUNTIME,
  serving,
} from "../support/processes.ts";
import { dial, echoOrigin, freePort, origin } from "../support/sockets.ts";
import { eventually, test } from "../support/test.ts";

const WITH_ADMIN = [...LOOPBACK_FLAGS, "--admin", "0"];

async function metric({ adminUrl }, name) {
  const lines = (await (await fetch(`${adminUrl}/metrics`)).text()).split("\n");
  return Number(lines.find((line) => line.startsWith(`underpass_${name} `))?.split(" ")[1]);
}

describe("an upstream that cannot be reached", () => {
  test("is named when it goes, in a failure of the direct way, and when it is back", async (t) => {
    const [port, closed] = [await freePort(), await freePort()];
    const proxy = await serving(t, [...LOOPBACK_FLAGS, "--upstream", `127.0.0.1:${port}`, "--upstream", "direct://"]);
    assertEquals(await proxy.status(connectHead(`127.0.0.1:${closed}`)), 502);
    assertMatch((await proxy.nextRecord()).reason, /tried directly, as the upstream proxy failed/);
    await proxy.says(/the upstream \S+ cannot be reached/);
    const back = net.createServer((socket) => socket.on("error", () => {}).resume()).listen(port, "127.0.0.1");
    t.defer(() => back.close());
    await proxy.says(/the upstream \S+ is back/);
  });
});

describe("shutdown", () => {
  for (const signal of ["SIGTERM", "SIGINT"]) {
    test(`drains on ${signal}, writes every record and exits 0`, async (t) => {
      const echo = await echoOrigin(t);
      const proxy = await serving(t, [...WITH_ADMIN, "--grace", "1500ms"]);
      const [[finishing]] = [await proxy.tunnel(echo), await proxy.tunnel(echo)];
      assertEquals((await fetch(`${proxy.adminUrl}/healthz`)).status, 200);
      proxy.child.kill(signal);
      await proxy.says(/stopping; waiting for 2 open/);
      assertEquals((await fetch(`${proxy.adminUrl}/healthz`)).status, 503);
      await assertRejects(proxy.open(), /ECONNREFUSED/);
      finishing.send("bye");
      finishing.end();
      assertEquals(await finishing.text(), "bye");
      const { status, stdout } = await proxy.ended;
      assertEquals([status, stdout.trim().split("\n").map((line) => JSON.parse(line).error)], [0, [
        undefined,
        "connection_terminated",
      ]]);
    }, POSIX_ONLY);
  }

  test("resets and records what is open on a second signal, and exits", async (t) => {
    const proxy = await serving(t, [...LOOPBACK_FLAGS, "--grace", "1h"]);
    const ends = await proxy.tunnel(await origin(t));
    proxy.child.kill("SIGTERM");
    await proxy.says(/stopping/);
    proxy.child.kill("SIGTERM");
    for (const end of ends) assertEquals([await end.text(), end.ending], ["", "reset"]);
    assertEquals((await proxy.nextRecord()).error, "connection_terminated");
    assertEquals((await proxy.ended).status, 143);
  }, POSIX_ONLY);

  test("leaves nothing that keeps the process alive after the library's close()", async (t) => {
    const [echo, hole, dns] = [await echoOrigin(t), await blackHole(t), await dnsServer(t, { "slow.test": "silent" })];
    const settings = {
      listen: 0,
      admin: 0,
      allow: ["127.0.0.1:*", "slow.test"],
      dns: dns.address,
      tlsCert: server.cert,
      tlsKey: server.key,
    };
    const script = folder(t).write(
      "main.mjs",
      `
      import { connect, serve } from ${JSON.stringify(`${ROOT}dist/lib/mod.js`)};
      let arrived, asked = 0;
      const allAsked = new Promise((resolve) => arrived = resolve);
      const decide = () => void (++asked === 3 && arrived());
      const proxy = await serve({ ...${JSON.stringify(settings)}, connectTimeout: "1h", decide });
      const open = (target) => connect(target, { proxy: proxy.url, upstreamCa: ${JSON.stringify(ca.cert)} });
      const { readable } = await open("${echo.target}");
      const outcomes = Promise.allSettled([new Response(readable).text(), open("${hole}"), open("slow.test:443")]);
      await allAsked;
      await proxy.close({ grace: 50 });
      console.log((await outcomes).length);
    `,
    );
    const { status, stdout, stderr } = await execute(
      t,
      commandFor(RUNTIME, script, ["--allow-all", "--config", `${ROOT}deno.json`]),
    );
    assertEquals([status, stdout, stderr], [0, "3\n", ""]);
  }, LINUX_ONLY);
});

describe("resources", () => {
  test("cancels a hanging dial at its timeout or the client's reset, and leaves no descriptor", async (t) => {
    const hole = await blackHole(t);
    const proxy = await serving(t, [...LOOPBACK_FLAGS, "--connect-timeout", "1s"]);
    assertEquals(await proxy.status(connectHead(hole)), 504);
    await proxy.nextRecord();
    const before = descriptors(proxy.child.pid);
    const clients = await Promise.all(Array.from({ length: 20 }, () => proxy.send(connectHead(hole))));
    await eventually(() => descriptors(proxy.child.pid) >= before + 39);
    for (const client of clients) client.reset();
    for (const _ of clients) assertEquals((await proxy.nextRecord()).error, "connection_terminated");
    await eventually(() => descriptors(proxy.child.pid) <= before);
  }, LINUX_ONLY);

  test("survives running out of descriptors, and serves again", async (t) => {
    const echo = await echoOrigin(t);
    const command = ["sh", "-c", 'ulimit -n 80 && exec "$@"', "sh", ...commandFor(RUNTIME, BUNDLE)];
    const proxy = await serving(t, LOOPBACK_FLAGS, { command });
    const [survivor] = await proxy.tunnel(echo);
    const waiting = await proxy.open();
    const flood = await Promise.all(Array.from({ length: 150 }, () => proxy.open()));
    await eventually(() => descriptors(proxy.child.pid) >= 79);
    waiting.send(connectHead(echo.target));
    assert([200, 502, 503].includes(await waiting.status()));
    await survivor.expect(await survivor.send("still") && "still");
    for (const client of flood) client.close();
    await eventually(async () => await proxy.status(connectHead(echo.target)) === 200);
  }, LINUX_ONLY);

  test("drops and counts records when the log's reader stalls, and still exits", async (t) => {
    const name = "n".repeat(20_000);
    const proxy = await serving(t, ["--admin", "0", "--allow", "a.test", "--user", `${name}:x`]);
    proxy.child.stdout.pause();
    for (let i = 0; i < 300; i++) {
      const client = await proxy.send(connectHead("b.test:443", basic(`${name}:x`)));
      assertEquals(await client.status(), 403);
      client.close();
    }
    assert(await metric(proxy, "records_dropped_total") > 50);
    proxy.child.kill("SIGTERM");
    await proxy.says(/\d+ records could not be written/);
    assertEquals(await proxy.exited, 0);
  }, POSIX_ONLY);

  test("goes on when the log's reader is gone", async (t) => {
    const proxy = await serving(t, ["--admin", "0", "--allow", "a.test"]);
    await once(proxy.child.stdout.destroy(), "close");
    for (let i = 0; i < 3; i++) assertEquals(await proxy.status(connectHead("b.test:443")), 403);
    await eventually(async () => await metric(proxy, "records_dropped_total") === 3);
  });
});

describe("admin", () => {
  test("counts requests and live bytes, and lists open tunnels", async (t) => {
    const proxy = await serving(t, [...WITH_ADMIN, "--deny", "b.test"]);
    const echo = await echoOrigin(t);
    const [client] = await proxy.tunnel(echo);
    await client.expect(await client.send("12345") && "12345");
    await proxy.status(connectHead("b.test:443"));
    const names = [
      "tunnels",
      'bytes_total{direction="down"}',
      'requests_total{kind="tunnel",outcome="http_request_denied"}',
    ];
    assertEquals(await Promise.all(names.map((name) => metric(proxy, name))), [1, 5, 1]);
    assertEquals((await (await fetch(`${proxy.adminUrl}/tunnels`)).json()).map(({ port }) => port), [echo.port]);
  });

  test("shows the page and the tunnels only under a loopback Host", async (t) => {
    const { adminUrl } = await serving(t, WITH_ADMIN);
    const ask = async (line, host) => {
      const client = await dial(t, Number(new URL(adminUrl).port));
      client.send(`${line} HTTP/1.1\r\n${host ? `Host: ${host}\r\n` : ""}\r\n`);
      return client.status();
    };
    for (const path of ["/", "/tunnels", "/?data"]) {
      const hosts = ["localhost:1", "[::1]:1", "127.0.0.1", "evil.test", "localhost.evil.test", ""];
      assertEquals(await Promise.all(hosts.map((host) => ask(`GET ${path}`, host))), [200, 200, 200, 403, 403, 403]);
    }
    assertEquals([await ask("GET /metrics", "a.test"), await ask("POST /", "localhost"), await ask("GET /x")], [
      200,
      405,
      404,
    ]);
  });

  test("lets no tunnel reach the admin port or the proxy's own", async (t) => {
    const proxy = await serving(t, [...WITH_ADMIN, "--resolve", "a.test=127.0.0.1"]);
    for (const port of [proxy.port, new URL(proxy.adminUrl).port]) {
      for (const host of ["127.0.0.1", "127.1", "[::ffff:127.0.0.1]", "a.test"]) {
        assertMatch(await (await proxy.send(connectHead(`${host}:${port}`))).text(), / 403 .*this proxy itself/s);
      }
      assertEquals(await proxy.status(`GET http://127.0.0.1:${port}/tunnels HTTP/1.1\r\n\r\n`), 403);
    }
  });
});
