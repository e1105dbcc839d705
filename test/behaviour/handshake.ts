import { Buffer } from "node:buffer";
import { assert, assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { hello } from "../support/hello.ts";
import { basic, connectHead } from "../support/peer.ts";
import { pick } from "../support/test.ts";

export function handshake(test) {
  test("answers the draft's example request", async (world) => {
    const origin = await world.origin();
    const proxy = await world.proxy({ resolve: "home.netscape.com=127.0.0.1" });
    const client = await proxy.send(
      `CONNECT home.netscape.com:${origin.port} HTTP/1.0\r\nUser-agent: Mozilla/4.0\r\n\r\n...data to be tunnelled`,
    );
    assertEquals(await client.head(), "HTTP/1.0 200 Connection established\r\nProxy-Agent: Underpass\r\n\r\n");
    await (await origin.next()).expect("...data to be tunnelled");
  });

  test("accepts bare LF, mixed line ends and any Host", async (world) => {
    const { target } = await world.origin();
    const proxy = await world.proxy();
    for (
      const request of [
        `CONNECT ${target} HTTP/1.1\r\n\r\n`,
        `CONNECT ${target} HTTP/1.1\n\n`,
        `CONNECT ${target} HTTP/1.1\nA: b\r\n\r\n`,
        `\r\nCONNECT ${target} HTTP/1.1\r\nA: b\n\r\n`,
        connectHead(target, "Host: 127.0.0.1"),
        connectHead(target, `Host: 127.0.0.1:${proxy.port}`),
        connectHead(target, "Content-Length: 0"),
      ]
    ) assertMatch(await (await proxy.send(request)).head(), /^HTTP\/1.1 200 /);
  });

  test("accepts IPv6 literals and names with underscores", async (world) => {
    const origin = await world.origin({ address: "::1" });
    const proxy = await world.proxy({ resolve: "a_b.test=::1" });
    assertEquals(await proxy.status(connectHead(origin.target)), 200);
    assertEquals(await proxy.status(connectHead(`a_b.test:${origin.port}`)), 200);
  });

  test("refuses malformed targets and heads with 400", async (world) => {
    const proxy = await world.proxy({ allow: [] });
    const targets = "a.test a.test: a.test:0 a.test:443x a.test:4294967739 a.test:65536 ::1:443 [a.test]:443 :443 " +
      "u@a.test:443 a.test:443/x a\0.test:443 a\r.test:443 a%2e.test:443 a..test:443 [::1%lo]:443 [127.0.0.1]:443";
    for (
      const request of [
        ...targets.split(" ").map((target) => connectHead(target)),
        connectHead("a .test:443"),
        connectHead("a.test:443", "A : b"),
        connectHead("a.test:443", "A: b", " folded"),
        connectHead("a.test:443", "A: b\rc"),
        connectHead("a.test:443", "no colon"),
        "CONNECT a.test:443\r\n\r\n",
        "PRI * HTTP/2.0\r\n\r\n",
      ]
    ) assertEquals([request, await proxy.status(request)], [request, 400]);
  });

  test("refuses a TLS hello at its first byte", async (world) => {
    assertMatch(await (await (await world.proxy()).send("\x16")).text(), /^HTTP\/1.1 400 .*TLS hello/s);
  });

  test("answers 431 to a head that never ends, or has too many fields", async (world) => {
    const proxy = await world.proxy({ allow: [] });
    assertEquals(await proxy.status(`CONNECT a.test:443 HTTP/1.1\r\nA: ${"b".repeat(64 * 1024)}`), 431);
    assertEquals(await proxy.status(connectHead("a.test:443", ...Array(1001).fill("A: b"))), 431);
    assertEquals(await proxy.status(connectHead("a.test:443", ...Array(1000).fill("A: b"))), 403);
  });

  test("answers 408 to a head that stops", async (world) => {
    const proxy = await world.proxy({ headTimeout: 200 });
    assertEquals(await proxy.status("CONNECT a.te"), 408);
    assertEquals(pick(await proxy.records.next(), "status", "error"), { status: 408, error: "http_request_error" });
  });

  test("writes no record for a connection that sent nothing", async (world) => {
    const proxy = await world.proxy();
    const client = await proxy.open();
    client.end();
    assertEquals(await client.text(), "");
    await proxy.close();
    assertEquals(proxy.records.all, []);
  });

  test("allows only well-known ports by default, and says why", async (world) => {
    const proxy = await world.proxy({ resolve: "a.test=127.0.0.1" }, {});
    const client = await proxy.send(connectHead("a.test:25"));
    const [head, body] = [await client.head(), await client.text()];
    assertEquals([body, client.ending], ["port 25 is not allowed for a.test\n", "fin"]);
    for (
      const line of [
        "HTTP/1.1 403 Forbidden\r\n",
        "\r\nProxy-Status: underpass; error=http_request_denied;",
        `\r\nContent-Length: ${body.length}\r\n`,
        "\r\nConnection: close\r\n",
        "\r\nProxy-Connection: close\r\n",
      ]
    ) assert(head.includes(line), line);
    assertMatch((await proxy.records.next()).reason, /add 25 to --allow-port, which is now 80,443,563$/);
  });

  test("challenges with 407 and accepts the retry on a new connection", async (world) => {
    const { target } = await world.origin();
    const proxy = await world.proxy({ user: ["test:test", "jö:p:%@ß€"] });
    const refused = await proxy.send(connectHead(target));
    assertMatch(await refused.text(), /^HTTP\/1.1 407 .*\r\nProxy-Authenticate: Basic realm=/s);
    assertEquals(await proxy.status(connectHead(target, "Proxy-authorization: basic dGVzdDp0ZXN0")), 200);
    assertEquals(await proxy.status(connectHead(target, "PROXY-AUTHORIZATION: BASIC dGVzdDp0ZXN0")), 200);
    assertEquals(await proxy.status(connectHead(target, basic("jö:p:%@ß€"))), 200);
  });

  test("answers 407 to every wrong login, and records no password", async (world) => {
    const origin = await world.origin();
    const proxy = await world.proxy({ user: "test:hunter22" });
    const wrong = ["test:hunter2", "test:hunter222", "test:", "hunter22", "other:hunter22", "other:-", "hunter22:test"];
    for (
      const field of [
        ...wrong.map(basic),
        basic("test:hunter22").slice(0, -4),
        "Proxy-Authorization: Basic !!!!",
        "Proxy-Authorization: Basic ====",
        "Proxy-Authorization: Bearer abcd",
        basic("test:hunter22").replace("Proxy-", ""),
      ]
    ) assertEquals([field, await proxy.status(connectHead(origin.target, field))], [field, 407]);
    assertEquals(origin.peers.all.length, 0);
    assertNotMatch(JSON.stringify(proxy.records.all), /hunter/);
  });

  test("gives the draft's 407 exchange on one connection under authKeepAlive", async (world) => {
    const origin = await world.origin();
    const proxy = await world.proxy({ user: "test:test", authKeepAlive: true });
    const request = `CONNECT ${origin.target} HTTP/1.0\r\nUser-agent: Mozilla/4.0\r\n`;
    const client = await proxy.send(`${request}\r\n`);
    assertMatch(await client.head(), /^HTTP\/1.0 407 .*Proxy-Connection: keep-alive/s);
    await client.through("\n");
    client.send(`${request}Proxy-authorization: basic dGVzdDp0ZXN0\r\n\r\nping`);
    assertEquals(await client.status(), 200);
    await (await origin.next()).expect("ping");
  });

  test("never runs a request pipelined behind a refused one", async (world) => {
    const origin = await world.origin();
    for (const authKeepAlive of [false, true]) {
      const proxy = await world.proxy({ user: "a:b", authKeepAlive });
      const client = await proxy.send(connectHead(origin.target) + connectHead(origin.target, basic("a:b")));
      assertEquals((await client.text()).match(/HTTP\/1.1 \d+/g), ["HTTP/1.1 407"]);
      client.end();
      await proxy.close();
      assertEquals([origin.peers.all.length, proxy.records.all.length], [0, 1]);
    }
  });

  test("never runs a request that follows a refused one in a packet of its own", async (world) => {
    const origin = await world.origin();
    const proxy = await world.proxy({ user: "a:b", authKeepAlive: true });
    const client = await proxy.send(connectHead(origin.target));
    client.send(connectHead(origin.target, basic("a:b")));
    assertEquals([(await client.text()).match(/HTTP\/1.1 \d+/g), origin.peers.all], [["HTTP/1.1 407"], []]);
  });

  test("shows decide every header, and lets it deny", async (world) => {
    const origin = await world.origin();
    const proxy = await world.proxy({
      authenticate: ({ username, password }) => Promise.resolve(password === `${username}!`),
      decide: ({ user, headers }) => ({ deny: `${user} ${headers.get("x-job")}\r\nX: "€"`, status: 451 }),
    });
    const client = await proxy.send(connectHead(origin.target, basic("bo:bo!"), "X-Job: 1", "x-job: 2"));
    const head = await client.head();
    assertMatch(head, /^HTTP\/1.1 451 .*details="bo 1, 2/s);
    assertNotMatch(head, /\nX:/);
  });

  test("passes a split hello for the target under requireTls", async (world) => {
    const origin = await world.origin();
    const proxy = await world.proxy({ requireTls: origin.port, resolve: "a.test=127.0.0.1" });
    const [client, server] = await proxy.tunnel({ ...origin, target: `a.test:${origin.port}` });
    const bytes = Buffer.concat([hello(["A.test"], { padding: 2000, recordSize: 300 }), Buffer.from("more")]);
    for (let start = 0; start < bytes.length; start += 211) await client.send(bytes.subarray(start, start + 211));
    assertEquals(await server.bytes(bytes.length), bytes);
  });

  test("lets no byte through without the right hello under requireTls", async (world) => {
    const origin = await world.origin();
    const proxy = await world.proxy({ requireTls: origin.port, resolve: "a.test=127.0.0.1", headTimeout: 500 });
    const wrong = [hello(["b.test"]), hello([]), hello(["a.test", "b.test"]), hello(["a.test"], { padding: 40_000 })];
    for (const bytes of [...wrong, "GET / HTTP/1.1\r\n\r\n", hello(["a.test"]).subarray(0, 20)]) {
      const [client, server] = await proxy.tunnel({ ...origin, target: `a.test:${origin.port}` });
      client.send(bytes);
      assertEquals([await server.text(), await client.text()], ["", ""]);
      assertEquals(pick(await proxy.records.next(), "rule", "bytesUp"), { rule: "require-tls", bytesUp: 0 });
    }
    assertEquals(await proxy.status(`GET http://a.test:${origin.port}/ HTTP/1.1\r\n\r\n`), 403);
  });

  test("takes the client's address from a listed balancer only", async (world) => {
    const { target } = await world.origin();
    const proxy = await world.proxy({ proxyProtocol: "127.0.0.2", allowClient: ["127.9.9.9", "127.0.0.1"] });
    const v1 = "PROXY TCP4 127.9.9.9 127.0.0.1 5 6\r\n";
    const v2 = "\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0f\x7f\x09\x09\x09\x7f\0\0\x01\0\x05\0\x06\x04\0\0";
    assertEquals(await proxy.status(v1 + connectHead(target), "127.0.0.2"), 200);
    assertEquals(await proxy.status(v2 + connectHead(target), "127.0.0.2"), 200);
    assertEquals(proxy.tunnels().map(({ client }) => client), ["127.9.9.9", "127.9.9.9"]);
    assertEquals(await proxy.status(v1.replace("9.9.9", "8.8.8") + connectHead(target), "127.0.0.2"), 403);
    assertEquals(await proxy.status(connectHead(target), "127.0.0.2"), 400);
    assertEquals(await proxy.status(v1 + connectHead(target), "127.0.0.1"), 400);
    assertEquals(await proxy.status(connectHead(target), "127.0.0.1"), 200);
  });
}
