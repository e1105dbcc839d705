import { once } from "node:events";
import net from "node:net";
import { describe } from "node:test";
import { assert, assertEquals, assertMatch } from "../support/assert.ts";
import { connectHead } from "../support/peer.ts";
import { execute, LOOPBACK_FLAGS, serving } from "../support/processes.ts";
import { dial, echoOrigin } from "../support/sockets.ts";
import { Events, eventually, test } from "../support/test.ts";
import { crossed, daemon, PAGE, proxyWith, site, squid, withLogin } from "./support.ts";

async function fetchesBoth(t, { through, recordedBy, more }) {
  const { port, plainPort, caFile } = await site(t);
  for (const [scheme, target] of [["https", port], ["http", plainPort]]) {
    const { stdout, stderr } = await execute(t, [
      "curl",
      "-sS",
      "--cacert",
      caFile,
      "-x",
      through,
      `${scheme}://127.0.0.1:${target}/`,
    ]);
    assertEquals(stdout, PAGE, stderr + stdout);
    await crossed(recordedBy, target, more);
  }
}

const UPSTREAMS = {
  Squid: ["http", undefined, squid],
  tinyproxy: [
    "http",
    "ann:secret",
    (t) =>
      daemon(
        t,
        (
          port,
          { write },
        ) => [
          "tinyproxy",
          "-d",
          "-c",
          write("conf", `Port ${port}\nListen 127.0.0.1\nTimeout 30\nBasicAuth ann secret\n`),
        ],
      ),
  ],
  microsocks: [
    "socks5",
    "ann:100%",
    (t) => daemon(t, (port) => ["microsocks", "-i", "127.0.0.1", "-p", String(port), "-u", "ann", "-P", "100%"]),
  ],
};

describe("other proxies", () => {
  for (const [name, [scheme, login, start]] of Object.entries(UPSTREAMS)) {
    test(`goes through ${name}`, async (t) => {
      const upstream = `${scheme}://127.0.0.1:${(await start(t)).port}`;
      const proxy = await proxyWith(t, "--upstream", login ? withLogin(upstream, login) : upstream);
      await fetchesBoth(t, { through: proxy.url, recordedBy: proxy, more: { upstream } });
      if (!login) return;
      const refused = await proxyWith(t, "--upstream", withLogin(upstream, "ann:wrong"));
      assertMatch(
        await (await refused.send(connectHead((await echoOrigin(t)).target))).text(),
        / 502 .*upstream proxy refused/s,
      );
    });
  }

  test("is Squid's parent", async (t) => {
    const proxy = await proxyWith(t, "--user", "ann:secret");
    const parent =
      `cache_peer 127.0.0.1 parent ${proxy.port} 0 no-query no-digest no-netdb-exchange default login=ann:secret`;
    const { port } = await squid(t, `${parent}\nnever_direct allow all\n`);
    await fetchesBoth(t, { through: `127.0.0.1:${port}`, recordedBy: proxy, more: { user: "ann" } });
  });

  test("restarts two instances in turn behind HAProxy, under load, with no failed tunnel", async (t) => {
    const echo = await echoOrigin(t);
    const instance = (port = 0) =>
      serving(t, [...LOOPBACK_FLAGS, "--proxy-protocol", "127.0.0.1", "--listen", String(port)]);
    const instances = [await instance(), await instance()];
    const balancer = await daemon(t, (port, { path, write }) => [
      "haproxy",
      "-db",
      "-f",
      write(
        "conf",
        `
      global
        maxconn 200
        stats socket ${path}/control level admin
      listen egress
        mode tcp
        bind 127.0.0.1:${port}
        balance roundrobin
        timeout connect 5s
        timeout client 1m
        timeout server 1m
        retries 3
        option redispatch 1
        server s0 127.0.0.1:${instances[0].port} send-proxy
        server s1 127.0.0.1:${instances[1].port} send-proxy-v2\n`,
      ),
    ]);
    const control = (line) => once(net.connect(`${balancer.files.path}/control`).end(`${line}\n`).resume(), "close");

    const done = new Events();
    const failures = [];
    let running = true;
    const load = Array.from({ length: 8 }, async () => {
      while (running && done.all.length < 20_000) {
        const client = await dial(t, balancer.port, { from: "127.0.0.42" });
        client.send(connectHead(echo.target));
        const status = await client.status();
        for (let i = 0; i < 10; i++) await client.text(await client.send("ping") && 4);
        client.send("last");
        client.end();
        const last = await client.text();
        if (status !== 200 || last !== "last") failures.push([status, last]);
        done.push(true);
      }
    });
    const records = [];
    async function stop({ child, ended }) {
      child.kill("SIGTERM");
      const { status, stdout } = await ended;
      assertEquals(status, 0);
      records.push(...stdout.trim().split("\n").map((line) => JSON.parse(line)));
    }
    const eachHasServed = () =>
      Promise.all(instances.map(({ lines }) => lines.stdout.until((all) => all.length >= 50)));
    for (const index of [0, 1]) {
      await eachHasServed();
      // What the kernel has queued for a listener is reset when it closes, so the balancer stops sending first.
      await control(`set server egress/s${index} state drain`);
      const sofar = done.all.length;
      await done.until((all) => all.length >= sofar + 2);
      await stop(instances[index]);
      instances[index] = await instance(instances[index].port);
      await control(`set server egress/s${index} state ready`);
    }
    await eachHasServed();
    running = false;
    await Promise.all(load);
    await eventually(() =>
      records.length + instances.flatMap(({ lines }) => lines.stdout.all).length >= done.all.length
    );
    for (const each of instances) await stop(each);
    assertEquals([failures, records.length], [[], done.all.length]);
    assert(records.every(({ client, bytesDown, error }) => client === "127.0.0.42" && bytesDown === 44 && !error));
  }, { timeout: 90_000 });
});
