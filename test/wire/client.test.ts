import { Buffer } from "node:buffer";
import { once } from "node:events";
import process from "node:process";
import { buffer, text } from "node:stream/consumers";
import { describe } from "node:test";
import tls from "node:tls";
import { createClient, ProxyError } from "../../client.ts";
import { assert, assertEquals, assertMatch, assertNotMatch, assertRejects } from "../support/assert.ts";
import { ca, certificate } from "../support/certificates.ts";
import { DENIED, get, GUARDED, guarded, site } from "../support/client.ts";
import { digest, noise } from "../support/peer.ts";
import { socketWorld } from "../support/socket_world.ts";
import { echoOrigin, origin } from "../support/sockets.ts";
import { eventually, levelsOff, pick, test } from "../support/test.ts";

describe("the client's fetch", () => {
  test("gives the runtime's own Response, keeps its connection, and records it", async (t) => {
    const { urls, ports } = await site(t);
    const { fetch, records, close } = await guarded(t);
    for (const url of urls) {
      for (let i = 0; i < 5; i++) {
        const response = await fetch(url);
        assert(response instanceof Response && response.headers instanceof Headers);
        assertEquals([
          response.url,
          response.headers.getSetCookie(),
          await response.clone().text(),
          await response.text(),
        ], [url, ["a=1", "b=2"], "hello", "hello"]);
      }
    }
    assertEquals((await (await fetch(urls[0])).blob()).type, "image/png");
    await close();
    assert(records.all.length <= 4, "connections were not kept");
    for (const port of ports) {
      assertEquals(pick(records.all.find((record) => record.port === port), "protocol", "host", "status", "error"), {
        protocol: "client",
        host: "origin.test",
        status: 200,
        error: undefined,
      });
    }
  });

  test("refuses a private address by default, whatever the variables and the init say", async (t) => {
    const [inside, other] = [await origin(t), await origin(t)];
    const variables = { NO_PROXY: "*", HTTP_PROXY: other.url, HTTPS_PROXY: other.url };
    Object.assign(process.env, variables);
    t.defer(() => Object.keys(variables).forEach((name) => delete process.env[name]));
    const { fetch, records, agent, socket } = await guarded(t, { allowPort: "*" }, {});
    for (
      const url of [
        inside.url,
        `https://origin.test:${inside.port}`,
        `http://0x7f.1:${inside.port}`,
        `http://[::1]:${inside.port}`,
      ]
    ) {
      await assertRejects(fetch(url, { proxy: other.url, dispatcher: {}, client: {}, unix: "/nowhere" }), GUARDED);
      await assertRejects(get(url, { agent }), GUARDED);
    }
    const error = await socket(`origin.test:${inside.port}`).catch((error) => error);
    assert(error instanceof ProxyError);
    assertMatch(error.message, /public address; see `allowPrivate`$/);
    assertNotMatch(error.message, /127/);
    assertMatch((await records.next()).reason, /add `allowPrivate` 127.0.0.1/);
    assertEquals([inside.peers.all, other.peers.all], [[], []]);
  });

  test("judges every redirect, and tells a refusal from an origin's 403", async (t) => {
    const { urls: [plain, secure], seen } = await site(t);
    const { fetch } = await guarded(t, { deny: "other.test" });
    const followed = await fetch(`${plain}?status=307&to=${secure}`, { method: "POST", body: "again" });
    assertEquals([followed.redirected, followed.url, await followed.text()], [true, secure, "again"]);
    assertEquals((await fetch(`${plain}?status=302&to=${secure}`, { redirect: "manual" })).status, 302);
    for (const status of [403, 999, 204]) assertEquals((await fetch(`${plain}?status=${status}`)).status, status);
    await assertRejects(fetch(`${secure}?status=302&to=${plain.replace("origin", "other")}`), DENIED);
    for (const url of ["file:///etc/hostname", "data:,hello"]) {
      await assertRejects(fetch(url), /only http: and https:/);
      await assertRejects(fetch(`${plain}?status=302&to=${url}`));
    }
    assert(seen.all.every(({ headers }) => headers.host.startsWith("origin")));
  });

  test("takes the runtime's Request, Headers, FormData, Blob, streams and AbortSignal", async (t) => {
    const { urls: [, url], seen } = await site(t);
    const { fetch, tunnels } = await guarded(t);
    const sent = async (...args) => (await (await fetch(...args)).arrayBuffer(), seen.next());
    const form = new FormData();
    form.append("a", "b");
    form.append("file", new Blob(["content"]), "name.txt");
    for (const args of [[url, { method: "POST", body: form }], [new Request(url, { method: "POST", body: form })]]) {
      const { headers, body } = await sent(...args);
      const back = await new Response(body, { headers: { "content-type": headers["content-type"] } }).formData();
      assertEquals([back.get("a"), back.get("file").name, await back.get("file").text()], ["b", "name.txt", "content"]);
    }
    const put = await sent(new Request(url, { method: "PUT", body: "text", headers: new Headers({ "X-A": "1" }) }));
    assertEquals([put.method, put.headers["x-a"], put.headers["content-length"], String(put.body)], [
      "PUT",
      "1",
      "4",
      "text",
    ]);
    for (const body of [new Blob(["a=b"]), new URLSearchParams({ a: "b" }), Buffer.from("a=b")]) {
      assertEquals(String((await sent(new URL(url), { method: "POST", body })).body), "a=b");
    }
    const streaming = () => ({ method: "POST", duplex: "half", body: new Blob([noise(20e6)]).stream() });
    for (const args of [[url, streaming()], [new Request(url, streaming())]]) {
      assertEquals(digest((await sent(...args)).body), digest(noise(20e6)));
    }

    const controller = new AbortController();
    const hanging = fetch(`${url}?hang`, { signal: controller.signal });
    await seen.next();
    assert(tunnels().length > 0);
    controller.abort();
    await assertRejects(hanging, { name: "AbortError" });
  });

  test("fails a body that is cut off, garbled or aborted", async (t) => {
    const { fetch } = await guarded(t);
    const head = "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n";
    for (const how of ["cut at once", "cut later", "garbled", "aborted"]) {
      const far = await origin(t);
      const controller = new AbortController();
      const response = fetch(far.url, { signal: controller.signal });
      const failing = assertRejects(response.then((response) => response.text()));
      const server = await far.next();
      await server.head();
      server.send(how === "garbled" ? `${head}Content-Encoding: gzip\r\n\r\nnot gzip!` : `${head}\r\nhalf`);
      if (how === "cut later" || how === "aborted") await response;
      if (how === "aborted") controller.abort();
      else if (how !== "garbled") server.end();
      await failing;
    }
  });

  test("verifies the certificate against the target's name, whatever the variables say", async (t) => {
    process.env.NODE_TLS_REJECT_UNAUTHORIZED = "0";
    t.defer(() => delete process.env.NODE_TLS_REJECT_UNAUTHORIZED);
    const good = await site(t);
    const expired = await site(t, certificate("x", { issuer: ca, names: ["origin.test"], expired: true }));
    const [client, withoutCa] = [await guarded(t), await guarded(t, { ca: undefined })];
    for (
      const [{ fetch, agent }, url] of [[client, good.urls[1].replace("origin", "other")], [client, expired.urls[1]], [
        withoutCa,
        good.urls[1],
      ]]
    ) {
      await assertRejects(fetch(url), { code: "tls_certificate_error" });
      await assertRejects(get(url, { agent }), { code: "tls_certificate_error" });
    }
    assertEquals([good.seen.all, expired.seen.all], [[], []]);
    assertEquals(await get(good.urls[1], { agent: withoutCa.agent, ca: ca.cert }), 200);
  });
});

describe("the client", () => {
  test("lets no kept connection outlive an update, and goes through upstreams with failover", async (t) => {
    const world = socketWorld(t);
    const { urls } = await site(t);
    const upstream = await world.proxy({ socks: true, resolve: "origin.test=127.0.0.1" });
    const { fetch, agent, update, close } = await guarded(t);
    const both = (url) => [fetch(url).then((response) => response.text()), get(url, { agent })];
    for (
      const route of [
        [],
        [`http://127.0.0.1:${await world.deadPort()}`, new URL(upstream.url)],
        upstream.url.replace("http", "socks5"),
      ]
    ) {
      update({ upstream: route, deny: undefined });
      for (const url of urls) assertEquals(await Promise.all(both(url)), ["hello", 200]);
      update({ deny: "origin.test" });
      await Promise.all(urls.flatMap(both).map((attempt) => assertRejects(attempt, DENIED)));
    }
    await upstream.records.until((all) => all.length === 8);
    assertEquals(upstream.records.all.filter(({ protocol }) => protocol === "socks5").length, 4);
    await close();
    await assertRejects(fetch(urls[0]), /shutting down/);
  });

  test("has an agent that keeps connections, knows each scheme's port and takes no Unix socket", async (t) => {
    const { urls } = await site(t);
    const { agent, tunnels, records } = await guarded(t, { deny: "other.test" });
    for (const url of [...urls, ...urls]) assertEquals(await get(url, { agent }), 200);
    assertEquals(tunnels().length, 2);
    for (const [url, port] of [["http://other.test", 80], ["https://other.test", 443], ["https://other.test:80", 80]]) {
      await assertRejects(get(url, { agent }), DENIED);
      assertEquals((await records.next()).port, port);
    }
    await assertRejects(get(urls[0], { agent, socketPath: "/nowhere" }), /socketPath/);
  });

  test("gives sockets with backpressure and half-close, that TLS can run over", async (t) => {
    const { socket, records, tunnels } = await guarded(t);
    const echoing = await socket((await echoOrigin(t)).target);
    echoing.end(noise(60e6));
    await once(echoing, "readable");
    await levelsOff(() => tunnels()[0].bytesDown);
    assert(tunnels()[0].bytesDown < 10e6, "too much was taken for a reader that is not there");
    assertEquals(digest(await buffer(echoing)), digest(noise(60e6)));
    assertEquals(pick(await records.next(), "bytesUp", "error"), { bytesUp: 60e6, error: undefined });

    const secured = tls.connect({
      socket: await socket(`origin.test:${(await site(t)).ports[1]}`),
      servername: "origin.test",
      ca: ca.cert,
    });
    secured.write("GET / HTTP/1.0\r\n\r\n");
    assertMatch(await text(secured), /^HTTP\/1.1 200/);
  });

  test("counts an open socket's bytes, and ends it at a disconnect or a timeout, by either way", async (t) => {
    for (const way of [{}, { maxBandwidth: "100MB" }]) {
      const far = await origin(t, { serve: (peer) => peer.send("last") });
      const { socket, tunnels, disconnect, update, records } = await guarded(t, way);
      const tunnel = await socket(far.target);
      const [{ id }] = tunnels();
      await Promise.all([once(tunnel, "data"), new Promise((done) => tunnel.write("first", done))]);
      await eventually(() => tunnels()[0].bytesDown === 4 && tunnels()[0].bytesUp === 5);
      const failed = once(tunnel, "error");
      assertEquals([disconnect("no such id"), disconnect(id)], [false, true]);
      assertEquals((await failed)[0].message, "it was disconnected");
      assertEquals(pick(await records.next(), "bytesUp", "bytesDown", "reason"), {
        bytesUp: 5,
        bytesDown: 4,
        reason: "it was disconnected",
      });
      for (const option of ["idleTimeout", "halfCloseTimeout"]) {
        update({ idleTimeout: undefined, [option]: "100ms" });
        const quiet = (await socket(far.target)).resume();
        const [{ code, message }] = await once(option === "idleTimeout" ? quiet : quiet.end(), "error");
        assertEquals([code, message.includes(option)], ["connection_read_timeout", true]);
        assertEquals((await records.next()).error, code);
      }
    }
  });

  test("holds to the limits, stops at a signal, and takes no server's option", async (t) => {
    const { target } = await origin(t);
    const { socket, update } = await guarded(t, { maxPerClient: 1 });
    (await socket(target)).on("error", () => {});
    await assertRejects(socket(target), { status: 429, message: /see `maxPerClient`/ });
    update({ maxPerClient: undefined, decide: () => new Promise(() => {}) });
    await assertRejects(socket(target, { signal: AbortSignal.timeout(1) }), { name: "TimeoutError" });
    for (const options of [{ listen: 0 }, { user: "a:b" }]) {
      await assertRejects(createClient(options), /neither listens/);
    }
    await assertRejects(createClient({ denny: "a.test" }), /did you mean `deny`/);
  });
});
