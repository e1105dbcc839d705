import { assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { basic, digest, noise } from "../support/peer.ts";
import { answering, dechunk, message, request } from "../support/plain.ts";
import { pick } from "../support/test.ts";

const withoutVia = (head) => head.replace(/Via: 1\.\d underpass-\w+\r\n/, "Via\r\n");

export function plainHttp(test) {
  test("removes hop-by-hop fields both ways, rewrites Host and adds Via", async (world) => {
    const { origin, proxy, client, server, head } = await request(world, {
      options: { user: "a:b" },
      fields: ["Host: evil.test", basic("a:b"), "Connection: X-Hop", "x-hop: 1", "TE: trailers", "X-Kept: \xe9"],
    });
    assertEquals(
      withoutVia(head),
      message("GET /path?q=1 HTTP/1.1", `Host: ${origin.target}`, "X-Kept: \xe9", "Via", "Connection: keep-alive"),
    );
    const cookies = ["Set-Cookie: a=1", "Set-Cookie: b=2", "Date: then"];
    server.send(`${message("HTTP/1.1 200 OK", ...cookies, "Connection: close, y", "Y: 1", "Content-Length: 2")}hi`);
    assertEquals(
      withoutVia(await client.head()),
      message("HTTP/1.1 200 OK", ...cookies, "Via", "Content-Length: 2", "Connection: keep-alive"),
    );
    await client.expect("hi");
    const record = await proxy.records.next();
    assertEquals(pick(record, "method", "status", "bytesDown"), { method: "GET", status: 200, bytesDown: 2 });
    assertNotMatch(JSON.stringify(record), /path/);
  });

  test("authorises and routes each request on a connection on its own", async (world) => {
    const saying = (text) => answering(world, message("HTTP/1.1 200 OK", "Content-Length: 1") + text);
    const [a, b, c] = [await saying("a"), await saying("b"), await saying("c")];
    const proxy = await world.proxy({ deny: c.target });
    const client = await proxy.send([a, b, c, a].map(({ url }) => message(`GET ${url} HTTP/1.1`)).join(""));
    assertEquals([await client.status(), await client.text(1), await client.status(), await client.text(1)], [
      200,
      "a",
      200,
      "b",
    ]);
    assertEquals((await client.text()).match(/HTTP\/1.1 \d+/g), ["HTTP/1.1 403"]);
    assertEquals([a, b, c].map(({ peers }) => peers.all.length), [1, 1, 0]);
  });

  test("refuses ambiguous framing with 400 and closes", async (world) => {
    const origin = await world.origin();
    const proxy = await world.proxy();
    const post = (...fields) => message(`POST ${origin.url}/ HTTP/1.1`, ...fields);
    const badChunks = [
      "zz\r\n",
      "-1\r\n",
      "0x1\r\na",
      "1\na",
      " 1\r\na",
      "1\r\nab\r\n",
      "1;a\nb\r\n",
      `${"f".repeat(17)}\r\n`,
    ];
    for (
      const text of [
        post("Content-Length: 1", "Transfer-Encoding: chunked"),
        post("Content-Length: 1", "Content-Length: 2"),
        post("Content-Length: +1"),
        post("Content-Length:"),
        post("Transfer-Encoding: gzip, chunked"),
        post("Transfer-Encoding: chunked", "Transfer-Encoding: chunked"),
        post("Transfer-Encoding: chunked").replace("HTTP/1.1", "HTTP/1.0"),
        ...badChunks.map((body) => post("Transfer-Encoding: chunked") + body),
      ]
    ) assertEquals([text, (await (await proxy.send(text)).text()).slice(9, 12)], [text, "400"]);
  });

  test("keeps the framing when Connection names Content-Length", async (world) => {
    const { head, server } = await request(world, {
      fields: ["Connection: content-length", "Content-Length: 3"],
      body: "abc",
    });
    assertMatch(head, /\r\nContent-Length: 3\r\n/);
    await server.expect("abc");
  });

  test("streams large chunked bodies both ways, with trailers", async (world) => {
    const data = noise(5_000_000);
    const body = `${data.length.toString(16)};ext=1\r\n${
      data.toString("latin1")
    }\r\n0\r\nSum: 1\r\nHop: 1\r\nHost: x\r\n\r\n`;
    const { proxy, client, server } = await request(world, {
      method: "PUT",
      fields: ["Transfer-Encoding: Chunked", "Connection: hop"],
      body,
    });
    assertEquals([digest(await dechunk(server)), await server.head()], [digest(data), message("Sum: 1")]);
    server.send(message("HTTP/1.1 200 OK", "Transfer-Encoding: chunked", "Connection: hop") + body);
    assertMatch(await client.head(), /Transfer-Encoding: chunked.*keep-alive/s);
    assertEquals([digest(await dechunk(client)), await client.head()], [digest(data), message("Sum: 1")]);
    assertEquals(pick(await proxy.records.next(), "bytesUp", "bytesDown"), {
      bytesUp: 5_000_000,
      bytesDown: 5_000_000,
    });
  });

  test("expects no body for HEAD, 204 and 304", async (world) => {
    for (const [method, status] of [["HEAD", 200], ["GET", 204], ["GET", 304]]) {
      const { proxy, client, server } = await request(world, { method });
      server.send(message(`HTTP/1.1 ${status} X`, "Content-Length: 50"));
      assertEquals((await client.head()).includes("Content-Length: 50"), status !== 204);
      assertEquals(pick(await proxy.records.next(), "status", "error"), { status, error: undefined });
    }
  });

  test("passes 100 Continue on, and then the body", async (world) => {
    const { client, server, head } = await request(world, {
      method: "PUT",
      fields: ["Expect: 100-continue", "Content-Length: 2"],
    });
    assertMatch(head, /Expect: 100-continue/);
    server.send(message("HTTP/1.1 100 Continue"));
    assertEquals(await client.status(), 100);
    client.send("ok");
    await server.expect("ok");
    server.send(message("HTTP/1.1 204 Done"));
    assertMatch(await client.head(), /^HTTP\/1.1 204 .*keep-alive/s);
  });

  test("closes after an answer that came before the request's body", async (world) => {
    const { client, server } = await request(world, { method: "PUT", fields: ["Content-Length: 500"] });
    server.send(message("HTTP/1.1 413 Big", "Content-Length: 0"));
    assertMatch(await client.text(), /^HTTP\/1.1 413 .*Connection: close/s);
  });

  test("frames a body that ends at close for each HTTP version", async (world) => {
    for (const version of ["1.1", "1.0"]) {
      const { client, server } = await request(world, { version });
      server.send(`${message("HTTP/1.0 200 OK")}all of it`);
      server.end();
      assertEquals((await client.head()).includes("chunked"), version === "1.1");
      assertEquals(String(await (version === "1.1" ? dechunk(client) : client.text())), "all of it");
    }
  });

  test("never passes a cut-off body as whole", async (world) => {
    const { proxy, client, server } = await request(world);
    server.send(`${message("HTTP/1.1 200 OK", "Transfer-Encoding: chunked")}2\r\nab\r\n`);
    await client.through("\nab\r\n");
    server.end();
    assertEquals([await client.text(), (await proxy.records.next()).error], ["", "http_protocol_error"]);
  });

  test("answers 502 to an ambiguous reply, an unasked 101 and an origin's 407", async (world) => {
    for (const lines of [["200 OK", "Content-Length: 1", "Content-Length: 2"], ["101 X", "Upgrade: y"], ["407 Pay"]]) {
      const { client, server } = await request(world);
      server.send(`HTTP/1.1 ${message(...lines)}`);
      assertEquals(await client.status(), 502);
    }
  });

  test("becomes a tunnel after Upgrade and 101", async (world) => {
    const upgrade = ["Connection: Upgrade", "Upgrade: websocket"];
    const { client, server, head } = await request(world, { fields: upgrade });
    assertMatch(head, /Connection: Upgrade\r\nUpgrade: websocket/);
    server.send(`${message("HTTP/1.1 101 Switching", ...upgrade)}first`);
    assertMatch(await client.head(), /^HTTP\/1.1 101 .*Connection: Upgrade\r\nUpgrade: websocket/s);
    await client.expect("first");
    client.send("\0second");
    await server.expect("\0second");
  });

  test("sends a plain request to an HTTP upstream in absolute form, with the upstream's login", async (world) => {
    const upstream = await world.origin();
    const proxy = await world.proxy({ upstream: `http://u:p@${upstream.target}`, user: "a:b", noVia: true });
    await proxy.send(message("GET http://FAR.test?x HTTP/1.1", basic("a:b")));
    assertEquals(
      await (await upstream.next()).head(),
      message("GET http://far.test/?x HTTP/1.1", "Host: far.test", basic("u:p"), "Connection: keep-alive"),
    );
  });

  test("sends the next plain request to another upstream after one gave no answer", async (world) => {
    const broken = await world.origin({ serve: (peer) => peer.close() });
    const working = await world.origin({
      serve: async (peer) => peer.send(await peer.head() && message("HTTP/1.1 204 OK")),
    });
    const proxy = await world.proxy({ upstream: [broken.url, working.url] });
    const get = () => proxy.status(message("GET http://far.test/ HTTP/1.1"));
    await get();
    assertEquals([await get(), await get(), broken.peers.all.length], [204, 204, 1]);
  });

  test("keeps an upstream first though one site's replies through it are malformed or missing", async (world) => {
    const first = await world.origin({
      async serve(peer) {
        const [, site] = /\/\/(\w+)/.exec(await peer.head());
        await peer.send({ odd: "nonsense\r\n", mute: "", fine: message("HTTP/1.0 204 OK") }[site]);
        peer.end();
      },
    });
    const second = await answering(world);
    const proxy = await world.proxy({ upstream: [first.url, second.url] });
    const statuses = [];
    for (const site of ["odd", "odd", "fine", "mute", "fine"]) {
      statuses.push(await proxy.status(message(`GET http://${site}.test/ HTTP/1.1`)));
    }
    assertEquals([statuses, second.peers.all.length], [[502, 502, 204, 502, 204], 0]);
  });

  test("finishes an early answer though the client gives up its upload", async (world) => {
    const { client, server } = await request(world, { method: "PUT", fields: ["Content-Length: 500"] });
    server.send(`${message("HTTP/1.1 413 Big", "Content-Length: 4")}to`);
    assertEquals(await client.status(), 413);
    client.end();
    assertEquals(await server.text(), "");
    server.send("o!");
    assertEquals([await client.text(), client.ending], ["too!", "fin"]);
  });

  test("counts Max-Forwards down, and never forwards TRACE", async (world) => {
    const { head, proxy, origin } = await request(world, { method: "OPTIONS", fields: ["Max-Forwards: 1"] });
    assertMatch(head, /Max-Forwards: 0\r/);
    assertEquals(await proxy.status(message(`OPTIONS ${origin.url} HTTP/1.1`, "Max-Forwards: 0")), 501);
    assertEquals(await proxy.status(message(`TRACE ${origin.url} HTTP/1.1`)), 501);
  });

  test("tells a client that took it for a web server that it is a proxy", async (world) => {
    const proxy = await world.proxy();
    assertMatch(
      await (await proxy.send(message("GET / HTTP/1.1"))).text(),
      /^HTTP\/1.1 400 .*this is a proxy.*curl -x/s,
    );
    assertMatch(await (await proxy.send(message("GET gopher://a.test/ HTTP/1.1"))).text(), / 400 .*use CONNECT/s);
  });

  test("judges a request for an https:// URL under its host, and tells an allowed one to use CONNECT", async (world) => {
    const proxy = await world.proxy({ allow: "a.test:443" });
    assertMatch(await (await proxy.send(message("GET https://a.test/ HTTP/1.1"))).text(), / 400 .*must use CONNECT/s);
    const { host, port, status } = await proxy.records.next();
    assertEquals([host, port, status], ["a.test", 443, 400]);
    for (const line of ["GET https://no.test/ HTTP/1.1", "TRACE http://no.test/ HTTP/1.1"]) {
      assertEquals([await proxy.status(message(line)), (await proxy.records.next()).host], [403, "no.test"]);
    }
  });
}
