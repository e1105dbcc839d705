import net from "node:net";
import { describe } from "node:test";
import { setImmediate } from "node:timers";
import tls from "node:tls";
import { serve } from "../../mod.ts";
import { hearsLastWord } from "../behaviour/uploads.ts";
import { assert, assertEquals, assertMatch, assertRejects } from "../support/assert.ts";
import { ca, certificate, server } from "../support/certificates.ts";
import { connectHead, digest, noise } from "../support/peer.ts";
import { socketWorld } from "../support/socket_world.ts";
import { peerOver } from "../support/sockets.ts";
import { eventually, pick, test } from "../support/test.ts";
import { socksRequest } from "../support/ways_in.ts";

const LISTENER = { tlsCert: server.cert, tlsKey: server.key };

function tlsClient(t, { port }, options = {}) {
  const socket = tls.connect({ host: "127.0.0.1", port, ca: ca.cert, ...options });
  t.defer(() => socket.destroy());
  return peerOver(socket);
}

describe("TLS", () => {
  test("carries megabytes and a half-close through a TLS listener and an https upstream", async (t) => {
    const world = socketWorld(t);
    const outer = await world.proxy({ ...LISTENER, user: "u:p@ss" });
    const inner = await world.proxy({ upstream: outer.url.replace("//", "//u:p%40ss@"), upstreamCa: ca.cert });
    const origin = await world.origin();
    for (const order of [[0, 1], [1, 0]]) {
      const ends = await inner.tunnel(origin);
      const [first, second] = order.map((index) => ends[index]);
      const data = noise(24_000_000);
      for (const [writer, reader] of [[first, second], [second, first]]) {
        writer.send(data).then(() => writer.end());
        let before = -1;
        const carried = () => outer.tunnels().reduce((sum, { bytesUp, bytesDown }) => sum + bytesUp + bytesDown, 0);
        await eventually(() => before === (before = carried()));
        assertEquals([digest(await reader.bytes(Infinity)), reader.ending], [digest(data), "fin"]);
      }
      assertEquals([(await inner.records.next()).error, (await outer.records.next()).error], [undefined, undefined]);
    }
  });

  test("delivers the last message of a peer that closes under an upload, over TLS links", async (t) => {
    const world = socketWorld(t);
    const outer = await world.proxy(LISTENER);
    const inner = await world.proxy({ upstream: outer.url, upstreamCa: ca.cert });
    const origin = await world.origin();
    for (let round = 0; round < 6; round++) {
      const ends = await inner.tunnel(origin);
      await hearsLastWord(round % 2 ? ends : ends.toReversed());
    }
  });

  test("connect() goes through an https proxy, empty writes and all", async (t) => {
    const world = socketWorld(t);
    const [proxy, { target }] = [await world.proxy(LISTENER), await world.origin({ serve: (peer) => peer.echo() })];
    const tunnel = await world.connect(target, { proxy: proxy.url, upstreamCa: ca.cert });
    for (const text of ["a", "", "b"]) tunnel.send(text);
    tunnel.end();
    assertEquals(await tunnel.text(), "ab");
  });

  test("connect() sends header fields to a URL, and gives those of the answer", async (t) => {
    const world = socketWorld(t);
    const proxy = await world.proxy({ ...LISTENER, decide: ({ headers }) => ({ tag: headers.get("x-job") }) });
    const options = { proxy: new URL(proxy.url), upstreamCa: ca.cert, headers: new Headers({ "X-Job": "7" }) };
    const tunnel = await world.connect((await world.origin()).target, options);
    assertEquals([tunnel.duplex.headers.get("proxy-agent"), proxy.tunnels()[0].tag], ["Underpass", "7"]);
  });

  test("holds a TLS writer back while its reader stalls", async (t) => {
    const world = socketWorld(t);
    const outer = await world.proxy(LISTENER);
    const inner = await world.proxy({ upstream: outer.url, upstreamCa: ca.cert });
    const block = noise(1_000_000);
    for (const writer of await inner.tunnel(await world.origin())) {
      let [sent, quiet, before] = [0, 0, -1];
      (async () => {
        while (sent < 150 && await writer.send(block)) sent++;
      })();
      await eventually(() => (quiet = before === (before = sent) ? quiet + 1 : 0) === 15);
      assert(sent < 100, `${sent} MB were taken from the writer`);
    }
  });

  test("takes the user from a valid client certificate", async (t) => {
    const world = socketWorld(t);
    const [origin, other] = [await world.origin(), await world.origin()];
    const proxy = await world.proxy({ ...LISTENER, tlsClientCa: ca.cert, users: { ann: { deny: other.target } } });
    const ask = (name, { target }) => {
      const client = tlsClient(t, proxy, certificate(name, { issuer: ca }));
      client.send(connectHead(target));
      return client.status();
    };
    assertEquals(await Promise.all([ask("ann", origin), ask("ann", other), ask("bo", other)]), [200, 403, 200]);
    assertEquals(proxy.tunnels().map(({ user, port }) => `${user} ${port}`).sort(), [
      `ann ${origin.port}`,
      `bo ${other.port}`,
    ]);
  });

  test("stops taking requests from a certificate whose CA was replaced", async (t) => {
    const world = socketWorld(t);
    const origin = await world.origin({
      serve: async (peer) => peer.send(await peer.head() && "HTTP/1.1 204 OK\r\n\r\n"),
    });
    const proxy = await world.proxy({ ...LISTENER, tlsClientCa: ca.cert });
    const client = tlsClient(t, proxy, certificate("ann", { issuer: ca }));
    for (const status of [204, 403]) {
      client.send(`GET ${origin.url} HTTP/1.1\r\n\r\n`);
      assertEquals(await client.status(), status);
      proxy.update({ tlsClientCa: certificate("New CA").cert });
    }
  });

  for (const maxVersion of ["TLSv1.2", "TLSv1.3"]) {
    test(`lets no resumed ${maxVersion} session outlive its CA`, async (t) => {
      const world = socketWorld(t);
      const { target } = await world.origin();
      const proxy = await world.proxy({ ...LISTENER, tlsClientCa: ca.cert });
      const identity = certificate("ann", { issuer: ca });
      let session;
      const ask = () => {
        const client = tlsClient(t, proxy, { ...identity, maxVersion, session });
        client.socket.on("session", (ticket) => session = ticket);
        client.send(connectHead(target));
        return client.status();
      };
      assertEquals([await ask(), await ask()], [200, 200]);
      proxy.update({ tlsClientCa: certificate("New CA").cert });
      assert(await ask() !== 200);
    });

    for (
      const [what, credentials] of Object.entries({
        "no certificate": {},
        "an untrusted certificate": certificate("ann", { issuer: certificate("Test CA") }),
        "a self-signed certificate": certificate("ann"),
        "an expired certificate": certificate("ann", { issuer: ca, expired: true }),
        "a certificate without a name": certificate("", { issuer: ca }),
      })
    ) {
      test(`refuses ${what} over ${maxVersion}`, async (t) => {
        const world = socketWorld(t);
        const origin = await world.origin();
        const proxy = await world.proxy({ ...LISTENER, tlsClientCa: ca.cert });
        const client = tlsClient(t, proxy, { ...credentials, maxVersion });
        client.send(connectHead(origin.target));
        assert(await client.status() !== 200);
        const { error, reason } = await proxy.records.next();
        assertMatch(error, /^tls_/);
        assertMatch(reason, /sent none|not trusted by --tls-client-ca|no common name/);
        assertEquals(origin.peers.all.length, 0);
      });
    }
  }

  test("refuses a certificate without a name in the client's own protocol", async (t) => {
    const world = socketWorld(t);
    const origin = await world.origin();
    const proxy = await world.proxy({ ...LISTENER, tlsClientCa: ca.cert, socks: true });
    const client = tlsClient(t, proxy, certificate("", { issuer: ca }));
    client.send(`\x05\x01\0${socksRequest("127.0.0.1", origin.port)}`);
    assertEquals([...await client.bytes(4)], [5, 0, 5, 1]);
    assertEquals(pick(await proxy.records.next(), "protocol", "error"), {
      protocol: "socks5",
      error: "tls_certificate_error",
    });
    assertEquals(origin.peers.all.length, 0);
  });

  test("ends a stalled handshake at the head timeout", async (t) => {
    const proxy = await socketWorld(t).proxy({ ...LISTENER, headTimeout: 200 });
    assertEquals(await (await proxy.send("\x16\x03\x01\x01\x00\x01")).text(), "");
    assertEquals(pick(await proxy.records.next(), "error", "status"), {
      error: "http_request_error",
      status: undefined,
    });
  });

  test("tells a plain client that it speaks TLS", async (t) => {
    const proxy = await socketWorld(t).proxy(LISTENER);
    assertMatch(await (await proxy.send(connectHead("a.test:443"))).text(), / 400 .*use https:\/\//s);
  });

  test("begins TLS after a PROXY header", async (t) => {
    const world = socketWorld(t);
    const proxy = await world.proxy({ ...LISTENER, proxyProtocol: "127.0.0.1" });
    const balancer = await world.origin({
      async serve(front) {
        const back = await proxy.send(
          `PROXY TCP4 127.9.9.9 127.0.0.1 5 6\r\n${(await front.chunk()).toString("latin1")}`,
        );
        for (const [from, to] of [[front, back], [back, front]]) {
          (async () => {
            for (let part; (part = await from.chunk());) await to.send(part);
          })();
        }
      },
    });
    const client = tlsClient(t, balancer);
    client.send(connectHead((await world.origin()).target));
    assertEquals([await client.status(), proxy.tunnels()[0].client], [200, "127.9.9.9"]);
  });

  for (
    const [what, { cert, key }, upstreamCa] of [
      ["from an unknown CA", server, undefined],
      ["for another name", certificate("x", { issuer: ca, names: ["other.test"] }), ca.cert],
      [
        "that has expired",
        certificate("x", { issuer: ca, names: ["proxy.test", "127.0.0.1"], expired: true }),
        ca.cert,
      ],
    ]
  ) {
    test(`refuses an upstream's certificate ${what}`, async (t) => {
      const world = socketWorld(t);
      const outer = await world.proxy({ tlsCert: cert, tlsKey: key });
      for (const host of ["127.0.0.1", "proxy.test"]) {
        const inner = await world.proxy({
          upstream: `https://${host}:${outer.port}`,
          upstreamCa,
          resolve: "proxy.test=127.0.0.1",
        });
        assertMatch(await (await inner.send(connectHead("a.test:443"))).head(), / 502 .*tls_certificate_error/s);
      }
      assertEquals(outer.records.all.filter(({ method }) => method), []);
    });
  }

  test("ends a tunnel whose TLS client vanishes", async (t) => {
    const world = socketWorld(t);
    const proxy = await world.proxy(LISTENER);
    const origin = await world.origin();
    for (const leave of ["destroy", "resetAndDestroy"]) {
      const transport = net.connect(proxy.port, "127.0.0.1").on("error", () => {});
      const relay = await world.origin({
        serve: ({ socket }) =>
          socket.on("data", () => setImmediate(() => socket.resume())).pipe(transport).pipe(socket),
      });
      const client = tlsClient(t, relay);
      client.send(connectHead(origin.target));
      assertEquals(await client.status(), 200);
      const server = await origin.next();
      transport[leave]();
      assertEquals(await server.text(), "");
      server.close();
      await proxy.records.next();
    }
  });

  test("refuses to start with a key that is not the certificate's", async () => {
    await assertRejects(serve({ listen: 0, tlsCert: server.cert, tlsKey: ca.key }), /tlsCert.*tlsKey.*pair/);
    await assertRejects(serve({ listen: 0, tlsClientCa: ca.cert }), /needs both/);
  });
});
