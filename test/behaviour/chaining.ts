import { Buffer } from "node:buffer";
import { assertEquals, assertMatch, assertNotMatch, assertRejects } from "../support/assert.ts";
import { basic, connectHead } from "../support/peer.ts";
import { Events, pick } from "../support/test.ts";

const OK = "HTTP/1.1 200 OK\r\n\r\n";

export function chaining(test) {
  /** A client whose request has reached a hand-driven upstream. */
  async function throughUpstream(
    world,
    { scheme = "http://", options = {}, request = connectHead("far.test:443") } = {},
  ) {
    const upstream = await world.origin();
    const proxy = await world.proxy({ upstream: scheme + upstream.target, ...options });
    const client = await proxy.send(request);
    return { proxy, client, upstream: await upstream.next() };
  }

  test("answers 502 when the origin refuses", async (world) => {
    const proxy = await world.proxy();
    const client = await proxy.send(connectHead(`127.0.0.1:${await world.deadPort()}`));
    assertMatch(await client.text(), /^HTTP\/1.1 502 .*error=connection_refused/s);
  });

  test("goes on to a name's next address when the first refuses", async (world) => {
    const origin = await world.origin();
    const proxy = await world.proxy({ resolve: "a.test=127.0.0.77,127.0.0.1" });
    assertEquals(await proxy.status(connectHead(`a.test:${origin.port}`)), 200);
    assertEquals(proxy.tunnels()[0].address, "127.0.0.1");
  });

  test("ignores content fields on the upstream's 2xx, and keeps the banner behind it", async (world) => {
    for (
      const field of [
        "",
        "Content-Length: 3\r\n",
        "Transfer-Encoding: chunked\r\n",
        "Content-Type: application/tunnel\r\n",
      ]
    ) {
      const { client, upstream } = await throughUpstream(world);
      assertMatch(
        await upstream.head(),
        /^CONNECT far.test:443 HTTP\/1.1\r\nHost: far.test:443\r\nUser-Agent: Underpass\r\nVia: 1.1 underpass-/,
      );
      upstream.send(`HTTP/1.1 100 Continue\r\n\r\nHTTP/1.0 201 Fine\r\n${field}\r\n220 banner`);
      assertEquals(await client.status(), 200);
      await client.expect("220 banner");
    }
  });

  test("answers 502 when the upstream's reply is cut off, endless or not HTTP", async (world) => {
    for (const reply of ["", "HTTP/1.1 200 OK\r\nA:", `HTTP/1.1 200 OK\r\nA: ${"b".repeat(70_000)}`, "SSH-2.0"]) {
      const { client, upstream } = await throughUpstream(world);
      await upstream.head();
      await upstream.send(reply);
      if (reply.length < 100 && reply !== "SSH-2.0") upstream.end();
      assertEquals(await client.status(), 502);
    }
  });

  test("answers 504 when the upstream never replies", async (world) => {
    const { client, upstream } = await throughUpstream(world, { options: { connectTimeout: 300 } });
    assertMatch(await client.head(), / 504 .*connection_timeout/s);
    assertMatch(await upstream.text(), /^CONNECT/);
  });

  test("turns an upstream's refusal into 502, closes both sockets and shows no password", async (world) => {
    const { proxy, client, upstream } = await throughUpstream(world, { scheme: "http://u:hunter2@" });
    const token = (await upstream.head()).match(/Basic (\S+)/)[1];
    upstream.send(`HTTP/1.1 407 No\r\nContent-Length: 999\r\n\r\nbad login hunter2 ${token}\n`);
    assertMatch(await client.text(), /^HTTP\/1.1 502 .*received-status=407/s);
    assertEquals(await upstream.text(), "");
    const record = JSON.stringify(await proxy.records.next());
    assertMatch(record, /bad login/);
    assertNotMatch(record, new RegExp(`hunter2|${token}`));
  });

  test("holds client data until the upstream's 2xx, and never passes the client's login on", async (world) => {
    const request = `${connectHead("far.test:443", basic("a:b"))}early`;
    const refused = await throughUpstream(world, { request, options: { user: "a:b", noVia: true } });
    refused.upstream.send("HTTP/1.1 403 No\r\n\r\n");
    assertEquals(await refused.upstream.text(), connectHead("far.test:443", "Host: far.test:443"));

    const { upstream } = await throughUpstream(world, { request, options: { user: "a:b" } });
    await upstream.head();
    upstream.send(OK);
    await upstream.expect("early");
  });

  for (const [written, sent] of [["p%40ss", "p@ss"], ["100%", "100%"], ["a/b#c@d:e", "a/b#c@d:e"]]) {
    test(`sends the password ${written} as ${sent} to HTTP and SOCKS5 upstreams`, async (world) => {
      const http = await throughUpstream(world, { scheme: `http://u:${written}@` });
      assertEquals((await http.upstream.head()).match(/Proxy-Authorization: .*/)[0], basic(`u:${sent}`));

      const { client, upstream } = await throughUpstream(world, { scheme: `socks5://u:${written}@` });
      await upstream.expect("\x05\x02\x00\x02");
      upstream.send("\x05\x02");
      await upstream.expect(`\x01\x01u${String.fromCharCode(sent.length)}${sent}`);
      upstream.send("\x01\x00");
      await upstream.expect("\x05\x01\x00\x03\x08far.test\x01\xbb");
      upstream.send("\x05\x00\x00\x03\x01x\0\0banner");
      assertEquals(await client.status(), 200);
      await client.expect("banner");
    });
  }

  test("reports a SOCKS5 refusal", async (world) => {
    const { client, upstream } = await throughUpstream(world, {
      scheme: "socks5h://",
      request: connectHead("[::1]:443"),
    });
    await upstream.expect("\x05\x01\x00");
    upstream.send("\x05\x00");
    await upstream.expect(`\x05\x01\x00\x04${"\0".repeat(15)}\x01\x01\xbb`);
    upstream.send("\x05\x05");
    assertMatch(await client.head(), / 502 .*error=connection_refused/s);
  });

  test("speaks SOCKS5 for socks://, SOCKS4a with a name, and SOCKS4 with a vetted address", async (world) => {
    await (await throughUpstream(world, { scheme: "socks://" })).upstream.expect("\x05\x01\x00");
    const options = { resolve: "far.test=::1,127.0.0.7" };
    for (const [scheme, rest] of [["socks4a://u@", "\0\0\0\x01u\0far.test\0"], ["socks4://", "\x7f\0\0\x07\0"]]) {
      for (const [reply, status] of [["\0\x5a\0\0\0\0\0\0banner", 200], ["\0\x5b", 502], ["HTTP", 502]]) {
        const { client, upstream } = await throughUpstream(world, { scheme, options });
        await upstream.expect(`\x04\x01\x01\xbb${rest}`);
        upstream.send(reply);
        assertEquals(await client.status(), status);
        if (status === 200) await client.expect("banner");
      }
    }
    const upstream = await world.origin();
    const guarded = await world.proxy({ ...options, upstream: `socks4://${upstream.target}` }, {});
    assertEquals([await guarded.status(connectHead("far.test:443")), upstream.peers.all], [403, []]);
    await assertRejects(async () => await world.proxy({ upstream: "socks4://u:p@a.test" }), /no password/);
  });

  test("guards localhost as it does 127.0.0.1, also through an upstream", async (world) => {
    const [origin, upstream] = [await world.origin(), await world.proxy()];
    const proxy = await world.proxy({ allowPort: "*", upstream: upstream.url }, {});
    for (const host of ["localhost", "app.localhost"]) {
      assertEquals(await proxy.status(connectHead(`${host}:${origin.port}`)), 403);
      assertEquals((await proxy.records.next()).rule, "guard (loopback)");
    }
    proxy.update({ allow: `localhost:${origin.port}` });
    assertEquals([await proxy.status(connectHead(`localhost:${origin.port}`)), origin.peers.all.length], [200, 1]);
  });

  test("detects two proxies that name each other", async (world) => {
    const [a, b] = [await world.proxy(), await world.proxy()];
    a.update({ upstream: b.url });
    b.update({ upstream: a.url });
    for (const request of [connectHead("far.test:443"), "GET http://far.test/ HTTP/1.1\r\n\r\n"]) {
      assertMatch(await (await a.send(request)).head(), / 502 .*error=proxy_loop_detected/s);
    }
  });

  test("fails over in order, skips a dead upstream, and takes a refusal as final", async (world) => {
    const origin = await world.origin();
    const broken = await world.origin({ serve: (peer) => peer.close() });
    const [second, third] = [await world.proxy(), await world.proxy()];
    const proxy = await world.proxy({
      upstream: [`http://127.0.0.1:${await world.deadPort()}`, broken.url, second.url, third.url],
    });
    await proxy.tunnel(origin);
    await proxy.tunnel(origin);
    assertEquals([broken.peers.all.length, proxy.tunnels().map(({ upstream }) => upstream)], [1, [
      second.url,
      second.url,
    ]]);
    second.update({ allow: [] });
    assertEquals(await proxy.status(connectHead(origin.target)), 502);
    proxy.update({ upstream: broken.url });
    assertEquals(await proxy.status(connectHead(origin.target)), 502);
    assertEquals([third.tunnels(), origin.peers.all.length], [[], 2]);
  });

  test("routes by direct, by user and by decide", async (world) => {
    const [origin, near] = [await world.origin(), await world.origin()];
    const [common, own, chosen] = [await world.proxy(), await world.proxy(), await world.proxy()];
    const proxy = await world.proxy({
      upstream: common.url,
      direct: near.target,
      users: { a: { password: "x" }, b: { password: "x", upstream: own.url }, c: { password: "x" } },
      decide: ({ user }) => user === "c" ? { upstream: chosen.url } : undefined,
    });
    for (const user of "abc") await proxy.tunnel(origin, basic(`${user}:x`));
    await proxy.tunnel(near, basic("b:x"));
    assertEquals(proxy.tunnels().map(({ upstream }) => upstream), [common.url, own.url, chosen.url, undefined]);
  });

  test("sends header fields with an upstream's CONNECT, and gives those of its answer", async (world) => {
    const answers = new Events();
    const decide = () => ({
      headers: { "X-Session": "7" },
      onAnswer: answers.push,
      upstream: null,
      tag: null,
      deny: null,
    });
    const { client, upstream } = await throughUpstream(world, {
      scheme: "http://u:p@",
      options: { decide, noVia: true },
    });
    assertEquals(
      await upstream.head(),
      connectHead("far.test:443", "Host: far.test:443", basic("u:p"), "X-Session: 7"),
    );
    upstream.send("HTTP/1.1 200 OK\r\nX-Exit: here\r\n\r\n");
    assertNotMatch(await client.head(), /X-Exit/);
    assertEquals((await answers.next()).headers.get("x-exit"), "here");
  });

  test("refuses header fields that would add a line or change the framing", async (world) => {
    const upstream = await world.origin();
    for (
      const headers of [{ A: "b\r\nC: d" }, { "A: b\r\nC": "d" }, { A: "\u010a" }, { "Content-Length": "5" }, { A: 1 }]
    ) {
      await assertRejects(world.connect("a.test:443", { proxy: upstream.url, headers }), { message: /^`headers`/ });
      const proxy = await world.proxy({ upstream: upstream.url, decide: () => ({ headers }) });
      assertEquals(await proxy.status(connectHead("a.test:443")), 500);
    }
    await assertRejects(
      world.connect("a.test:443", { proxy: `socks5://${upstream.target}`, headers: { A: "b" } }),
      /SOCKS/,
    );
    assertEquals(upstream.peers.all, []);
  });

  test("connect() opens a tunnel with early data, and passes EOF both ways", async (world) => {
    const origin = await world.origin({ serve: (server) => server.echo() });
    const proxy = await world.proxy({ user: "a:b" });
    const controller = new AbortController();
    const tunnel = await world.connect(origin.target, {
      proxy: proxy.url.replace("//", "//a:b@"),
      earlyData: Buffer.from("early "),
      signal: controller.signal,
    });
    controller.abort();
    tunnel.send("late");
    tunnel.end();
    assertEquals(await tunnel.text(), "early late");
  });

  test("connect() sends early data again when it repeats a challenged request", async (world) => {
    const origin = await world.origin({ serve: (server) => server.echo() });
    const proxy = await world.proxy({ user: "a:b", authKeepAlive: true });
    const tunnel = await world.connect(origin.target, {
      proxy: proxy.url,
      earlyData: Buffer.from("once"),
      onChallenge: () => ({ username: "a", password: "b" }),
    });
    tunnel.end();
    assertEquals(await tunnel.text(), "once");
    await proxy.records.until((all) => all.length === 2);
    assertEquals(proxy.records.all.map((record) => pick(record, "status", "bytesUp")), [
      { status: 407, bytesUp: 0 },
      { status: 200, bytesUp: 4 },
    ]);
  });

  test("connect() rejects with the proxy's status and reason", async (world) => {
    const proxy = await world.proxy({ allow: [] });
    await assertRejects(world.connect("a.test:443", { proxy: proxy.url }), {
      name: "ProxyError",
      code: "http_request_denied",
      status: 403,
      message: "the proxy answered 403 Forbidden: a.test:443 is not on the allow list",
    });
  });

  test("connect() stops at its signal and closes its socket", async (world) => {
    const closed = new Events();
    const controller = new AbortController();
    const silent = await world.origin({
      async serve(peer) {
        await peer.head();
        controller.abort(new Error("enough"));
        closed.push(await peer.text());
      },
    });
    await assertRejects(world.connect("a.test:443", { proxy: silent.url, signal: controller.signal }), /enough/);
    assertEquals(await closed.next(), "");
  });
}
