// The proxy inside an application. The embedded suite runs the shared behaviour through these same ways.

import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import { describe } from "node:test";
import tls from "node:tls";
import { socketHandlers } from "../../bun.ts";
import * as core from "../../core/mod.ts";
import { createProxy, network } from "../../mod.ts";
import { BINARIES } from "../../scripts/runtimes.ts";
import { assertEquals, assertMatch, assertRejects } from "../support/assert.ts";
import { ca, server as identity } from "../support/certificates.ts";
import { byAttach, byBunHandlers, byDenoConn, byNetSocket } from "../support/embedded.ts";
import { connectHead, digest, noise, Peer } from "../support/peer.ts";
import { execute, folder, POSIX_ONLY } from "../support/processes.ts";
import { isBun, isDeno, socketWorld } from "../support/socket_world.ts";
import { dial, echoOrigin, listening, origin, peerOver } from "../support/sockets.ts";
import { Events, test } from "../support/test.ts";
import { LOOPBACK_ALLOWED } from "../support/world.ts";

const WAYS = { byNetSocket, byAttach, ...isDeno && { byDenoConn }, ...isBun && { byBunHandlers } };
const throws = (action, expected) => assertRejects(Promise.resolve().then(action), expected);

function embedded(t, options = {}) {
  const records = new Events();
  const proxy = createProxy({ ...LOOPBACK_ALLOWED, onRecord: records.push, ...options });
  t.defer(() => proxy.close({ grace: 0 }));
  return { ...proxy, records };
}

describe("createProxy", () => {
  for (const [name, start] of Object.entries(WAYS)) {
    test(`${name}: keeps a long reply after a half-close, knows its peer, and guards its own port`, async (t) => {
      const far = await origin(t, {
        serve: (peer) =>
          peer.text().then((text) => peer.send(text)).then(() => peer.send(noise(8e6))).then(() => peer.end()),
      });
      const proxy = await socketWorld(t, { start }).proxy();
      const client = await proxy.send(`${connectHead(far.target)}early`, "127.0.0.7");
      await client.end();
      assertEquals([await client.status(), await client.text(5)], [200, "early"]);
      assertEquals([digest(await client.bytes(Infinity)), client.ending], [digest(noise(8e6)), "fin"]);
      const { client: address, bytesDown, error } = await proxy.records.next();
      assertEquals([address, bytesDown, error], ["127.0.0.7", 8e6 + 5, undefined]);
      assertEquals(await proxy.status(connectHead(`127.0.0.1:${proxy.port}`)), 403);
      assertEquals((await proxy.records.next()).rule, "guard (own port)");
    });
  }

  test("attaches to an HTTPS server, and leaves it its own requests", async (t) => {
    const server = https.createServer(identity, (_, response) => response.end("the application"));
    const { attach, records } = embedded(t, { user: "ann:x" });
    attach(server);
    const [port, { target }] = [await listening(t, server), await echoOrigin(t)];
    const open = (text) => {
      const peer = peerOver(tls.connect({ host: "127.0.0.1", port, ca: ca.cert, allowHalfOpen: true }));
      t.defer(() => peer.close());
      peer.send(text);
      return peer;
    };
    assertMatch(await open("GET / HTTP/1.0\r\n\r\n").text(), /the application$/);
    assertEquals(await open(connectHead(target)).status(), 407);
    const client = open(connectHead(target, `Proxy-Authorization: Basic ${btoa("ann:x")}`));
    assertEquals(await client.status(), 200);
    client.send(noise(3e6));
    assertEquals(digest(await client.bytes(3e6)), digest(noise(3e6)));
    await client.end();
    assertEquals([(await records.next()).status, (await records.next()).user], [407, "ann"]);
  });

  test("says its end inside TLS, also after the client's", async (t) => {
    const far = await origin(t, { serve: (peer) => peer.text().then(() => peer.send("whole")).then(() => peer.end()) });
    const proxy = embedded(t);
    const servers = [https.createServer(identity), tls.createServer(identity, (socket) => proxy.handle(socket))];
    proxy.attach(servers[0]);
    const ports = await Promise.all(servers.map((server) => listening(t, server)));
    if (isBun) {
      const where = {
        hostname: "127.0.0.1",
        port: 0,
        allowHalfOpen: true,
        tls: { cert: identity.cert, key: identity.key },
      };
      const listener = Bun.listen({ ...where, socket: socketHandlers(proxy) });
      t.defer(() => listener.stop(true));
      ports.push(listener.port);
    }
    // Node's TLS does not tell an end with the alert from one without, so this client looks at the last record's size.
    const client =
      `const raw = require("net").connect({ host: "127.0.0.1", port: +process.argv[1], allowHalfOpen: true });
      let [last, text] = [Buffer.alloc(0), ""];
      const wire = new (require("stream").Duplex)({ read() {}, write: (chunk, _, done) => raw.write(chunk, done) });
      raw.on("data", (chunk) => wire.push(last = chunk)).on("end", () => setImmediate(() => {
        console.log(text.endsWith("whole"), last.subarray(-24, -19).toString("hex")); process.exit();
      }));
      const secured = require("tls").connect({ socket: wire, rejectUnauthorized: false, allowHalfOpen: true });
      secured.once("data", () => secured.end()).on("data", (chunk) => text += chunk).write(${
        JSON.stringify(connectHead(far.target))
      });`;
    for (const port of ports) {
      assertEquals((await execute(t, [BINARIES.node24, "-e", client, String(port)])).stdout, "true 1703030013\n");
    }
  });

  test("dials by a network that was wrapped, and gives a server up when it is closed", async (t) => {
    const [server, { target }, dialled] = [http.createServer(), await echoOrigin(t), []];
    const first = embedded(t);
    first.attach(server);
    const dialling = (address, ...rest) => (dialled.push(address), network.dial(address, ...rest));
    const second = createProxy(LOOPBACK_ALLOWED, { ...network, dial: dialling });
    t.defer(() => second.close({ grace: 0 }));
    await throws(() => second.attach(server), /something else answers/);
    await throws(() => second.attach({}), /takes a server of node:http/);
    await first.close();
    second.attach(server);
    const client = await dial(t, await listening(t, server));
    client.send(connectHead(target));
    assertEquals([await client.status(), dialled], [200, ["127.0.0.1"]]);
  });

  test("refuses a connection of Deno's own TLS, which it could not reset", async (t) => {
    const listener = Deno.listenTls({ hostname: "127.0.0.1", port: 0, cert: identity.cert, key: identity.key });
    t.defer(() => listener.close());
    await dial(t, listener.addr.port);
    const conn = await listener.accept();
    t.defer(() => conn.close());
    await assertRejects(embedded(t).handle(conn), /give the proxy `tlsCert`/);
  }, { skip: !isDeno });

  test("makes no open proxy of a server, before or after it listens, or by an update", async (t) => {
    // Nothing listens beyond loopback here: the server only says that it does.
    const exposed = async (isListening) => {
      const server = http.createServer();
      const listen = async () => {
        const { address } = server;
        server.address = () => address.call(server) && { ...address.call(server), address: "0.0.0.0" };
        await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
        t.defer(() => server.close());
      };
      if (isListening) await listen();
      return Object.assign(server, { start: listen });
    };
    const [early, late, { target, peers }] = [await exposed(true), await exposed(false), await origin(t)];
    await throws(() => embedded(t).attach(early), /0.0.0.0 would make an open proxy/);
    const closed = embedded(t, { user: "ann:x" });
    closed.attach(early);
    await throws(() => closed.update({ user: undefined }), /open proxy/);

    embedded(t).attach(late);
    const errors = [];
    await late.on("error", (error) => errors.push(error.message)).start();
    assertMatch(errors.join(), /open proxy/);
    const client = await dial(t, late.address().port);
    client.send(connectHead(target));
    assertEquals([await client.status(), peers.all], [403, []]);
    await throws(
      () => embedded(t, { proxyProtocol: "127.0.0.1" }).attach(http.createServer()),
      /`proxyProtocol`: with attach/,
    );
  });

  test("reads files by path, also a user's, and says what it cannot serve", async (t) => {
    const [a, b, { write }] = [await origin(t), await origin(t), folder(t)];
    const users = {
      ann: { password: "x", allowFile: write("allow", `${a.target}\n${b.target}`), denyFile: write("deny", b.target) },
    };
    const { handle } = embedded(t, { users, allow: [] });
    const port = await listening(t, net.createServer({ pauseOnConnect: true }, (socket) => handle(socket)));
    for (const [{ target }, status] of [[a, 200], [b, 403], [await origin(t), 403]]) {
      const client = await dial(t, port);
      client.send(connectHead(target, `Proxy-Authorization: Basic ${btoa("ann:x")}`));
      assertEquals(await client.status(), status);
    }
    await assertRejects(handle({ write() {} }), /for Bun.listen, use socketHandlers/);
    await throws(
      () => createProxy({ users: { ann: { password: "x", denyFile: "/nowhere" } } }),
      /`users.ann.denyFile`.*no such file/,
    );
  });

  test("serves a client of a Unix socket", async (t) => {
    const [path, { target }, { handle }] = [`${folder(t).path}/socket`, await echoOrigin(t), embedded(t)];
    const server = net.createServer((socket) => handle(socket)).listen(path);
    t.defer(() => server.close());
    await once(server, "listening");
    const client = peerOver(net.connect({ path, allowHalfOpen: true }));
    await client.send(`${connectHead(target)}hello`).then(() => client.end());
    assertEquals([await client.status(), await client.text()], [200, "hello"]);
  }, POSIX_ONLY);

  test("gives the core this runtime's network, for its proxy and its client", async (t) => {
    const proxy = core.createProxy(LOOPBACK_ALLOWED, network);
    t.defer(() => proxy.close({ grace: 0 }));
    // The client's network leads to the proxy in memory.
    const dial = () => {
      const [up, down] = [new TransformStream(), new TransformStream()];
      proxy.handle({ readable: up.readable, writable: down.writable });
      return Promise.resolve({ readable: down.readable, writable: up.writable });
    };
    const tunnel = new Peer(
      await core.connect((await echoOrigin(t)).target, { proxy: "http://127.0.0.1:1" }, { ...network, dial }),
    );
    tunnel.send("round").then(() => tunnel.end());
    assertEquals(await tunnel.text(), "round");
  });
});
