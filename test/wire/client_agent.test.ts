import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import { describe } from "node:test";
import { assert, assertEquals, assertRejects } from "../support/assert.ts";
import { ca, certificate, server as identity } from "../support/certificates.ts";
import { DENIED, get, GUARDED, guarded, site } from "../support/client.ts";
import { blackHole } from "../support/processes.ts";
import { socketWorld } from "../support/socket_world.ts";
import { listening, origin } from "../support/sockets.ts";
import { eventually, pick, test } from "../support/test.ts";

const answering = (...addresses) => (_, __, done) => done(null, addresses.map((address) => ({ address, family: 4 })));

describe("the client's agent", () => {
  test("holds to maxSockets", async (t) => {
    const { urls, ports } = await site(t);
    const { agent, records, close } = await guarded(t);
    assert(agent instanceof https.Agent);
    agent.maxSockets = 2;
    const statuses = await Promise.all(urls.flatMap((url) => Array.from({ length: 30 }, () => get(url, { agent }))));
    await close();
    assertEquals(statuses, Array(60).fill(200));
    assertEquals(ports.map((port) => records.all.filter((record) => record.port === port).length), [2, 2]);
  });

  test("stops a dial or a handshake at a request's timeout or signal, as does fetch", async (t) => {
    const { agent, fetch, records } = await guarded(t, { connectTimeout: "1h" });
    const hole = await blackHole(t);
    for (const url of [`https://${(await origin(t)).target}`, `https://${hole}`, `http://${hole}`]) {
      const request = (url.startsWith("https") ? https : http).get(url, { agent, timeout: 50 });
      await once(request, "timeout");
      const own = new Error("too slow");
      assertEquals(await once(request.destroy(own), "error"), [own]);
      await records.next();
      await assertRejects(get(url, { agent, signal: AbortSignal.timeout(50) }), { name: "AbortError" });
      await records.next();
      await assertRejects(fetch(url, { signal: AbortSignal.timeout(50) }), { name: "TimeoutError" });
      await records.next();
    }
  });

  test("fails to connect with a ProxyError over the system's, and later with the system's alone", async (t) => {
    const { agent, fetch, socket } = await guarded(t);
    const dead = `127.0.0.1:${await socketWorld(t).deadPort()}`;
    for (
      const attempt of [() => get(`https://${dead}`, { agent }), () => fetch(`http://${dead}`), () => socket(dead)]
    ) {
      const { name, code, cause } = await attempt().catch((error) => error);
      assertEquals([name, code, cause.code], ["ProxyError", "connection_refused", "ECONNREFUSED"]);
    }
    const port = await listening(t, net.createServer((socket) => socket.once("data", () => socket.resetAndDestroy())));
    for (const url of [`http://127.0.0.1:${port}`, `https://127.0.0.1:${port}`]) {
      await assertRejects(get(url, { agent }), { code: "ECONNRESET" });
      const { name, cause } = await fetch(url).catch((error) => error);
      assertEquals([name, cause.code], ["TypeError", "ECONNRESET"]);
    }
    const talker = await origin(t, { serve: (peer) => peer.send("220 this is no TLS\r\n") });
    await assertRejects(get(`https://${talker.target}`, { agent }), { code: "tls_protocol_error" });
  });

  test("shows a request the same events and addresses as the runtime's agent", async (t) => {
    const { ports } = await site(t);
    const { agent } = await guarded(t);
    for (const [index, scheme] of [http, https].entries()) {
      const seenWith = async (agent) => {
        const request = scheme.get({ host: "127.0.0.1", port: ports[index], agent, ca: ca.cert });
        const [socket] = await once(request, "socket");
        const events = [socket.connecting];
        for (const name of ["connect", "secureConnect"]) socket.on(name, () => events.push(name));
        const [response] = await once(request, "response");
        const { port, ...local } = socket.address();
        assert(port > 0 && port === socket.localPort);
        const names = ["remoteAddress", "remotePort", "remoteFamily", "localAddress", "readyState", "authorized"];
        const seen = { events, local, ...pick(socket, ...names) };
        await once(response.resume(), "end");
        return seen;
      };
      assertEquals(await seenWith(agent), await seenWith(new scheme.Agent({ keepAlive: true })));
    }
  });

  test("leaves a scheme's own port out of Host", async (t) => {
    const far = await origin(t, {
      async serve(peer) {
        await peer.head();
        peer.send("HTTP/1.1 200 OK\r\n\r\n");
      },
    });
    const { agent } = await guarded(t, { upstream: far.url });
    for (
      const [options, host] of [
        [{ port: 80 }, "a.test"],
        [{ port: "80", headers: { Expect: "100-continue" } }, "a.test"],
        [{ port: 443 }, "a.test:443"],
        [{ port: 80, headers: { Host: "a.test:80" } }, "a.test:80"],
      ]
    ) {
      const request = http.request("http://a.test", { agent, ...options }).on("error", () => {}).end();
      await once(request, "finish");
      const head = await (await far.next()).head();
      assertEquals(/^Host: (.*)\r$/m.exec(head)[1], host);
      request.destroy();
    }
    assertEquals(
      https.request("https://a.test", { agent, port: 443 }).on("error", () => {}).getHeader("host"),
      "a.test",
    );
  });

  test("honours localAddress, lookup and family, within the rules", async (t) => {
    const far = await origin(t, { serve: (peer) => peer.head().then(() => peer.send("HTTP/1.0 204 \r\n\r\n")) });
    const { agent, update } = await guarded(t, { allowPrivate: "127.0.0.1" });
    const url = `http://unknown.test:${far.port}`;
    assertEquals(await get(url, { agent, lookup: answering("127.0.0.1"), localAddress: "127.0.0.1" }), 204);
    assertEquals(await get(url, { agent, lookup: (_, __, done) => done(null, "127.0.0.1", 4), family: 4 }), 204);
    await assertRejects(get(url, { agent, lookup: answering("127.0.0.2") }), GUARDED);
    await assertRejects(get(url.replace("unknown", "origin"), { agent, family: 6 }), /no IPv6 address/);
    await assertRejects(get(far.url, { agent, localAddress: "::1" }), /the local address's family/);
    update({ localAddress: "127.0.0.1" });
    await assertRejects(get(far.url, { agent, localAddress: "127.0.0.2" }), /another local address/);
    assertEquals(far.peers.all.length, 2);
  });

  test("guards a whole program as its global agents", async (t) => {
    const { urls } = await site(t);
    const { agent } = await guarded(t, { deny: "other.test" });
    for (const scheme of [http, https]) {
      const { globalAgent } = scheme;
      t.defer(() => scheme.globalAgent = globalAgent);
      scheme.globalAgent = agent;
    }
    for (const url of urls) {
      const { protocol, hostname: host, port } = new URL(url);
      for (const options of [{}, { agent }, { agent: false }]) {
        assertEquals(await get(url, options), 200);
        await assertRejects(get(url.replace("origin", "other"), options), DENIED);
      }
      const [response] = await once((protocol === "https:" ? https : http).get({ host, port }), "response");
      assertEquals(response.resume().statusCode, 200);
    }
  });

  test("closes an idle connection to make room at a limit", async (t) => {
    const urls = (await Promise.all([site(t), site(t)])).flatMap(({ urls }) => urls);
    for (const limit of [{ maxPerClient: 2 }, { maxConnections: 1 }]) {
      const { agent, fetch, records } = await guarded(t, limit);
      for (const url of urls) assertEquals(await (await fetch(url)).text(), "hello");
      for (const url of urls) assertEquals(await get(url, { agent }), 200);
      assertEquals(records.all.filter(({ status }) => status !== 200), []);
    }
  });

  test("drops an idle connection on which the server says more", async (t) => {
    const far = await origin(t);
    const { agent, tunnels } = await guarded(t);
    const first = get(far.url, { agent });
    const peer = await far.next();
    await peer.head();
    peer.send("HTTP/1.1 204 \r\n\r\n");
    await first;
    peer.send("HTTP/1.1 500 \r\nContent-Length: 0\r\n\r\n");
    await eventually(() => tunnels().length === 0);
    assertEquals(Object.keys(agent.freeSockets), []);
  });

  test("lets no kept connection or session stand in for a check of the certificate", async (t) => {
    const { urls: [, url], seen } = await site(t);
    const [{ agent, fetch, update }, stranger] = [await guarded(t), await guarded(t, { ca: certificate("x").cert })];
    const BAD = { code: "tls_certificate_error" };
    const closing = { headers: { Connection: "close" } };
    for (let i = 0; i < 3; i++) assertEquals(await get(url, { agent, ...closing }), 200);
    assertEquals(await get(url, { agent }), 200);
    assertEquals(await get(url, { agent: stranger.agent, rejectUnauthorized: false, ...closing }), 200);
    await (await fetch(url)).text();
    await assertRejects(get(url, { agent: stranger.agent }), BAD);
    await assertRejects(stranger.fetch(url), BAD);
    await assertRejects(get(url, { agent, servername: "other.test" }), BAD);
    await assertRejects(get(url, { agent, checkServerIdentity: () => new Error("not pinned") }), /TLS/);
    update({ ca: certificate("y").cert });
    await assertRejects(get(url, { agent }), BAD);
    await assertRejects(fetch(url), BAD);
    assertEquals(seen.all.length, 6);
  });

  test("shows its cert to an origin that asks, as does fetch", async (t) => {
    const { cert, key } = certificate("worker", { issuer: ca });
    const server = https.createServer(
      { ...identity, ca: ca.cert, requestCert: true, rejectUnauthorized: false },
      ({ socket }, response) =>
        response.writeHead(socket.getPeerCertificate()?.subject?.CN === "worker" ? 200 : 401).end(),
    );
    const url = `https://origin.test:${await listening(t, server)}`;
    for (const [options, status] of [[{ cert, key }, 200], [{}, 401]]) {
      const { agent, fetch } = await guarded(t, options);
      assertEquals([await get(url, { agent }), (await fetch(url)).status], [status, status]);
    }
    await assertRejects(guarded(t, { cert }), /`cert` and `key` go together/);
    await assertRejects(guarded(t, { cert, key: identity.key }), /`cert` and `key` do not load as a pair/);
  });

  test("gives one error for an alert that comes after the handshake, as the runtime's agent does", async (t) => {
    const server = https.createServer({ ...identity, ca: ca.cert, requestCert: true });
    const url = `https://127.0.0.1:${await listening(t, server)}`;
    for (const agent of [new https.Agent(), (await guarded(t)).agent]) {
      const errors = [];
      const request = https.get(url, { agent, ca: ca.cert, servername: "origin.test" });
      await new Promise((resolve) => request.on("error", (error) => errors.push(error)).on("close", resolve));
      await new Promise(setImmediate);
      assertEquals(errors.length, 1);
    }
  });
});
