import { assert, assertEquals, assertNotMatch } from "../support/assert.ts";
import { basic, connectHead } from "../support/peer.ts";

export function logins(test) {
  test("records a tunnel once, with its payload bytes", async (world) => {
    const origin = await world.origin();
    const proxy = await world.proxy({ user: "ann:secret", decide: () => ({ tag: "job 7" }) });
    const [client, server] = await proxy.tunnel(origin, basic("ann:secret"));
    client.send("abc");
    server.send("defgh");
    await Promise.all([server.expect("abc"), client.expect("defgh")]);
    assertEquals(proxy.tunnels().map(({ user }) => user), ["ann"]);
    client.end();
    server.end();
    const { time, id, connectMs, durationMs, ...rest } = await proxy.records.next();
    assert(Math.abs(Date.parse(time) - Date.now()) < 60_000 && id && connectMs <= durationMs);
    assertEquals(rest, {
      client: "127.0.0.1",
      user: "ann",
      protocol: world.protocol ?? "http/1.1",
      method: "CONNECT",
      host: "127.0.0.1",
      port: origin.port,
      address: "127.0.0.1",
      status: 200,
      rule: "allow * (default)",
      tag: "job 7",
      bytesUp: 3,
      bytesDown: 5,
    });
    await proxy.close();
    assertEquals([proxy.records.all.length, proxy.tunnels()], [1, []]);
  });

  test("lets in only the right password, and records none", async (world) => {
    const origin = await world.origin();
    const proxy = await world.proxy({ user: ["test:hunter22", "jö:p:%@ß€"] });
    for (
      const fields of [
        [],
        ...["test:hunter2", "test:hunter222", "test:", "other:hunter22", "other:-"].map((login) => [basic(login)]),
      ]
    ) {
      assertEquals([fields, await proxy.status(connectHead(origin.target, ...fields))], [fields, 407]);
      assertEquals((await proxy.records.next()).status, 407);
    }
    assertEquals(origin.peers.all.length, 0);
    for (const login of ["test:hunter22", "jö:p:%@ß€"]) await proxy.tunnel(origin, basic(login));
    assertEquals(proxy.tunnels().map(({ user }) => user), ["test", "jö"]);
    assertNotMatch(JSON.stringify(proxy.records.all), /hunter/);
  });

  test("asks authenticate once, and applies that user's rules and limits", async (world) => {
    const [origin, other] = [await world.origin(), await world.origin()];
    const asked = [];
    const proxy = await world.proxy({
      authenticate: (login) => asked.push(login) > 0,
      users: { ann: { deny: other.target, maxPerClient: 1 } },
    });
    assertEquals(await proxy.status(connectHead(other.target, basic("ann:x"))), 403);
    assertEquals(asked, [{ username: "ann", password: "x", client: "127.0.0.1" }]);
    await proxy.records.next();
    await proxy.tunnel(origin, basic("ann:x"));
    assert(await proxy.status(connectHead(origin.target, basic("ann:x"))) !== 200);
    assertEquals([(await proxy.records.next()).status, origin.peers.all.length, other.peers.all], [429, 1, []]);
  });

  test("holds a client to allowClient, the guard and requireTls", async (world) => {
    const origin = await world.origin();
    for (
      const [options, rule] of [[{ allowClient: "127.0.0.9" }, "allow-client"], [
        { allowPrivate: [] },
        "guard (loopback)",
      ]]
    ) {
      const proxy = await world.proxy(options);
      assertEquals([await proxy.status(connectHead(origin.target)), (await proxy.records.next()).rule], [403, rule]);
    }
    assertEquals(origin.peers.all, []);
    const proxy = await world.proxy({ requireTls: origin.port });
    const [client, server] = await proxy.tunnel(origin);
    client.send("not TLS");
    assertEquals([await server.text(), (await proxy.records.next()).rule], ["", "require-tls"]);
  });
}
