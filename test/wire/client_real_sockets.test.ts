// The client's callers get the runtime's own sockets.

import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import process from "node:process";
import { buffer, text } from "node:stream/consumers";
import { describe } from "node:test";
import tls from "node:tls";
import { runtime } from "../../adapters/current.ts";
import { createClientOn } from "../../library/client/client.ts";
import { assert, assertEquals, assertMatch, assertRejects } from "../support/assert.ts";
import { ca, certificate, server as identity } from "../support/certificates.ts";
import { DENIED, get, GUARDED, guarded, site } from "../support/client.ts";
import { noise } from "../support/peer.ts";
import { blackHole, descriptors, folder, LINUX_ONLY } from "../support/processes.ts";
import { isBun, isDeno, socketWorld } from "../support/socket_world.ts";
import { dial, echoOrigin, listening, origin } from "../support/sockets.ts";
import { Events, eventually, pick, test } from "../support/test.ts";
import { LOOPBACK_ALLOWED } from "../support/world.ts";

const RELAYED = { maxBandwidth: "1GB" };
const WAYS = { direct: {}, relayed: RELAYED };

for (const [name, way] of Object.entries(WAYS)) {
  describe(`the client's ${name} sockets`, () => {
    test("are the runtime's own, under an agent for each scheme", async (t) => {
      const { urls, ports } = await site(t);
      const { httpAgent, httpsAgent, records, close } = await guarded(t, { ...way, deny: "other.test" });
      assert(
        httpAgent instanceof http.Agent && !(httpAgent instanceof https.Agent) && httpsAgent instanceof https.Agent,
      );
      for (
        const [index, [scheme, agent, Socket]] of [[http, httpAgent, net.Socket], [https, httpsAgent, tls.TLSSocket]]
          .entries()
      ) {
        const request = scheme.request(urls[index], { agent, method: "POST" }).end(noise(1e6));
        const [response] = await once(request, "response");
        assert(request.socket instanceof Socket);
        assertEquals([request.socket.remotePort, (await buffer(response)).length > 1e6], [ports[index], true]);
        await assertRejects(get(urls[index].replace("origin", "other"), { agent }), DENIED);
        await assertRejects(get(urls[1 - index], { agent }), { code: "ERR_INVALID_PROTOCOL" });
      }
      await close();
      for (const { bytesUp, bytesDown, error } of records.all.filter(({ status }) => status === 200)) {
        assertEquals([Math.round(bytesUp / 1e5), Math.round(bytesDown / 1e5), error], [10, 10, undefined]);
      }
      assertEquals(records.all.length, 4);
    });

    test("carry a caller's own TLS to a reader of single reads, and count it", async (t) => {
      const serve = (socket) => socket.on("error", () => {}).once("data", () => socket.resume().end(noise(3e6)));
      const port = await listening(t, tls.createServer(identity, serve));
      const { socket, records } = await guarded(t, way);
      const secured = tls.connect({
        socket: await socket(`origin.test:${port}`),
        servername: "origin.test",
        ca: ca.cert,
      });
      secured.write(noise(10_000));
      let length = 0;
      const read = () => {
        const chunk = secured.read();
        length += chunk?.length ?? 0;
        // Every stream of Deno's gives one chunk for each read.
        if (chunk && isDeno) read();
      };
      await once(secured.on("readable", read), "close");
      const { bytesUp, bytesDown } = await records.next();
      assertEquals([length, bytesUp > 10_000, bytesDown > 3e6], [3e6, true, true]);
    });

    test("go nowhere else when a library calls connect on them", async (t) => {
      const [judged, other] = [await echoOrigin(t), await origin(t)];
      const { httpAgent, socket } = await guarded(t, way);
      for (
        const given of [
          httpAgent.createConnection({ host: "127.0.0.1", port: judged.port }),
          await socket(judged.target),
        ]
      ) {
        await new Promise((resolve) => given.connect(other.port, "127.0.0.1", resolve));
        assertEquals(await text(given.end("echo")), "echo");
        given.connect(other.port, "127.0.0.1");
      }
      await (await dial(t, other.port)).end();
      await other.next();
      assertEquals(other.peers.all.length, 1);
    });

    test("honour a request's blockList and signal, or refuse an option", async (t) => {
      const { urls: [url], ports: [port], seen } = await site(t);
      const { httpAgent: agent } = await guarded(t, way);
      const blockList = new net.BlockList();
      blockList.addAddress("127.0.0.1");
      assertEquals(await get(url, { agent }), 200);
      for (const target of [url, url.replace("origin.test", "127.0.0.1")]) {
        await assertRejects(get(target, { agent, blockList }), { ...GUARDED, message: /`blockList`/ });
      }
      assertEquals(seen.all.length, 1);
      const controller = new AbortController();
      const socket = agent.createConnection({ host: "origin.test", port, signal: controller.signal });
      await once(socket, "connect");
      controller.abort();
      assertEquals((await once(socket, "error"))[0].name, "AbortError");
      for (const option of [{ path: "/nowhere" }, { fd: 7 }]) {
        await assertRejects(
          Promise.resolve().then(() => agent.createConnection({ port, ...option })),
          /no rule can judge/,
        );
      }
    });

    test("try each of a name's addresses, and verify the name or the address", async (t) => {
      const { urls: [, url], ports: [, port] } = await site(t);
      const resolve = "origin.test=127.0.0.2,127.0.0.1";
      const { httpsAgent: agent, records, close } = await guarded(t, { ...way, resolve });
      assertEquals(await get(url, { agent }), 200);
      const six = https.createServer(identity, (_, response) => response.end());
      await once(six.listen(port, "::1"), "listening");
      t.defer(() => six.close());
      const toSix = await guarded(t, { ...way, allowPrivate: "::1" });
      await assertRejects(get(`https://[::1]:${port}`, { agent: toSix.httpsAgent }), { code: "tls_certificate_error" });
      assertEquals(await get(`https://[::1]:${port}`, { agent: toSix.httpsAgent, servername: "origin.test" }), 200);
      await close();
      assertEquals(pick(await records.next(), "address", "error"), { address: "127.0.0.1", error: undefined });
    });

    test("outlive a renegotiation during an upload", async (t) => {
      const server = https.createServer({ ...identity, maxVersion: "TLSv1.2" }, (request, response) => {
        request.once("data", () => request.socket.renegotiate({}, () => {})).on("end", () => response.end("whole"));
      });
      const url = `https://origin.test:${await listening(t, server)}`;
      const request = https.request(url, { agent: (await guarded(t, way)).httpsAgent, method: "POST" });
      request.write("first");
      const [socket] = await once(request, "socket");
      await once(socket, "secureConnect");
      await once(socket, "secure");
      assertEquals(await text((await once(request.end("second"), "response"))[0]), "whole");
    }, { skip: isDeno || isBun });

    test("leave no descriptor behind when fetches are aborted as they dial", async (t) => {
      const [hole, { target }] = [
        await blackHole(t),
        await origin(t, { serve: (peer) => peer.text().then(() => peer.close()) }),
      ];
      const { fetch, records } = await guarded(t, way);
      const abortSome = (count) =>
        Promise.all(Array.from({ length: count }, (_, i) => {
          const signal = AbortSignal.timeout(i % 5);
          return assertRejects(fetch(`https://${i % 2 ? hole : target}`, { signal }), { name: "TimeoutError" });
        }));
      await abortSome(2);
      const before = descriptors(process.pid);
      for (let round = 0; round < 12; round++) await abortSome(20);
      await eventually(() => descriptors(process.pid) <= before && records.all.length > 0);
    }, LINUX_ONLY);
  });
}

describe("the client's pair of sockets", () => {
  test("listens only until its own socket has connected, and resets any other peer", async (t) => {
    const far = await echoOrigin(t);
    let [port, stranger] = [];
    const listen = async (...args) => {
      const listener = await runtime.listen(...args);
      stranger = await dial(t, port = listener.port);
      await stranger.send("stolen");
      return listener;
    };
    const client = await createClientOn({ ...runtime, listen }, { ...LOOPBACK_ALLOWED, ...RELAYED });
    t.defer(() => client.close({ grace: 0 }));
    assertEquals(await text((await client.socket(far.target)).end("own")), "own");
    assertEquals(await stranger.text(), "");
    await assertRejects(dial(t, port));
  });

  test("closes a connection that is handed over after its listener has closed", async (t) => {
    const [far, handOvers] = [await echoOrigin(t), new Events()];
    const listen = (place, onSocket) =>
      runtime.listen(place, (socket, peer) => handOvers.push({ socket, finish: () => onSocket(socket, peer) }));
    const records = new Events();
    const options = { ...LOOPBACK_ALLOWED, ...RELAYED, onRecord: records.push };
    const client = await createClientOn({ ...runtime, listen }, options);
    client.socket(far.target).then((socket) => socket.on("error", () => {}), () => {});
    const { socket, finish } = await handOvers.next();
    await client.close({ grace: 0 }).then(() => records.next());
    const [destroy, resets] = [socket.destroy.bind(socket), []];
    socket.destroy = (reset) => (resets.push(reset), destroy(reset));
    finish();
    assertEquals(resets, [true]);
  });

  test("enforces requireTls, and cannot choose a port", async (t) => {
    const { urls, seen } = await site(t);
    const { httpAgent, httpsAgent } = await guarded(t, { requireTls: "*" });
    assertEquals(await get(urls[1], { agent: httpsAgent }), 200);
    await assertRejects(get(urls[0], { agent: httpAgent }), DENIED);
    assertEquals(seen.all.length, 1);
    const socket = httpAgent.createConnection({ host: "origin.test", port: new URL(urls[0]).port, localPort: 45_678 });
    assertMatch((await once(socket, "error"))[0].message, /`localPort`/);
  });
});

describe("the client through an upstream", () => {
  test("asks for the address that a request's own lookup gave", async (t) => {
    const [{ urls: [url] }, upstream] = [await site(t), await socketWorld(t).proxy()];
    const { httpAgent: agent, close } = await guarded(t, { upstream: upstream.url });
    assertEquals(await get(url, { agent, lookup: (_, __, done) => done(null, "127.0.0.1", 4) }), 200);
    await close();
    assertEquals((await upstream.records.next()).host, "127.0.0.1");
  });

  test("names upstreamCa if its certificate is not trusted", async (t) => {
    const upstream = `https://127.0.0.1:${await listening(
      t,
      tls.createServer(certificate("x", { names: ["127.0.0.1"] })),
    )}`;
    await assertRejects((await guarded(t, { upstream })).socket("origin.test:1"), { message: /; see `upstreamCa`$/ });
  });
});

describe("the agent for both schemes", () => {
  test("sends nothing in the clear when a mocking library asks it for a connection", async (t) => {
    const { ports: [, port] } = await site(t);
    const { agent } = await guarded(t);
    const request = { host: "origin.test", port, method: "GET", path: "/", headers: {} };
    const socket = agent.createConnection({ ...request, protocol: "https:" });
    await once(socket, "secureConnect");
    socket.destroy();
    await assertRejects(
      Promise.resolve().then(() => agent.createConnection(request)),
      /use `httpAgent` or `httpsAgent`/,
    );
  });

  test("speaks plain HTTP as the global agent, also for a file called https.js", async (t) => {
    const { ports: [port] } = await site(t);
    const path = folder(t).write("https.js", "module.exports = (http, ...args) => { return http.get(...args); };");
    const ask = (await import("node:module")).createRequire(import.meta.url)(path);
    const { globalAgent } = http;
    t.defer(() => http.globalAgent = globalAgent);
    http.globalAgent = (await guarded(t)).agent;
    for (const target of [`http://origin.test:${port}`, { host: "origin.test", port }]) {
      assertEquals((await once(ask(http, target), "response"))[0].resume().statusCode, 200);
    }
  });
});
