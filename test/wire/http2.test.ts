import { Buffer } from "node:buffer";
import { once } from "node:events";
import http2 from "node:http2";
import { describe } from "node:test";
import tls from "node:tls";
import { versionLackedFor } from "../../adapters/versions.ts";
import { flood } from "../behaviour/uploads.ts";
import { assert, assertEquals, assertMatch, assertRejects } from "../support/assert.ts";
import { ca, server as identity } from "../support/certificates.ts";
import { digest, noise } from "../support/peer.ts";
import { answering, dechunk, message } from "../support/plain.ts";
import { isDeno, socketWorld } from "../support/socket_world.ts";
import { eventually, levelsOff, pick, test } from "../support/test.ts";
import { http2Client, streamPeer } from "../support/ways_in.ts";

async function session(t, options = {}) {
  const world = socketWorld(t);
  const [origin, proxy] = [await world.origin(), await world.proxy({ http2: true, ...options })];
  const client = http2Client(await proxy.open());
  const connect = ({ target } = origin) => streamPeer(client, { ":method": "CONNECT", ":authority": target });
  const plain = (headers, options) =>
    streamPeer(client, { ":scheme": "http", ":authority": origin.target, ":path": "/p?q", ...headers }, options);
  return { world, origin, proxy, client, connect, plain };
}

function frame(type, flags, id, payload = "") {
  const head = Buffer.from([0, payload.length >> 8, payload.length & 255, type, flags, 0, 0, 0, 0]);
  head.writeUInt32BE(id, 5);
  return head.toString("latin1") + payload;
}

const PREFACE = `PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n${frame(4, 0, 0)}`;
const SETTINGS_ACK = frame(4, 1, 0);
const block = (fields) =>
  fields.map((field) => `\0${field.map((text) => String.fromCharCode(text.length) + text).join("")}`).join("");
const connectBlock = ({ target }) => block([[":method", "CONNECT"], [":authority", target]]);
/** The start of a connection that asks for one tunnel, on stream 1. */
const opening = (origin) => PREFACE + frame(1, 4, 1, connectBlock(origin));

async function nextFrame(client) {
  const head = await client.bytes(9);
  await client.bytes(head.readUIntBE(0, 3));
  return { type: head[3], id: head.readUInt32BE(5) };
}

describe("HTTP/2", () => {
  if (versionLackedFor("HTTP/2")) {
    return test("is a start-up error on this version", (t) => assertRejects(session(t), /HTTP\/2 needs .* or later/));
  }

  test("is offered by ALPN only when asked for, beside HTTP/1.1", async (t) => {
    const world = socketWorld(t);
    const origin = await world.origin({ serve: (peer) => peer.echo() });
    for (const http2 of [false, true]) {
      const { port } = await world.proxy({ http2, tlsCert: identity.cert, tlsKey: identity.key });
      const socket = tls.connect({ host: "127.0.0.1", port, ca: ca.cert, ALPNProtocols: ["h2", "http/1.1"] });
      t.defer(() => socket.destroy());
      await once(socket, "secureConnect");
      assertEquals(socket.alpnProtocol, http2 ? "h2" : "http/1.1");
      if (!http2) continue;
      const tunnel = streamPeer(http2Client({ socket }), { ":method": "CONNECT", ":authority": origin.target });
      tunnel.send(noise(3e6)).then(() => tunnel.end());
      assertEquals(digest(await tunnel.bytes(Infinity)), digest(noise(3e6)));
    }
  });

  test("holds back a stalled stream in either direction, and no other", async (t) => {
    const { world, origin, connect } = await session(t);
    const [down, up] = [connect(), connect()];
    await Promise.all([down.response, up.response]);
    const floods = [flood(await origin.next(), 100), flood(await origin.next(), 100), flood(up, 100)];
    await levelsOff(() => floods.reduce((sum, { sent }) => sum + sent, 0));
    assert(floods.every(({ sent }) => sent < 40), JSON.stringify(floods));
    const lively = connect(await world.origin({ serve: (peer) => peer.echo() }));
    lively.send(noise(3e6)).then(() => lively.end());
    assertEquals(digest(await lively.bytes(Infinity)), digest(noise(3e6)));
  });

  test("holds back an origin whose client opened every window and reads nothing", async (t) => {
    const { origin, proxy } = await session(t);
    const head = connectBlock(origin);
    await proxy.send(
      PREFACE + frame(4, 0, 0, "\0\x04\x7f\0\0\0") + frame(8, 0, 0, "\x7f\0\0\0") + frame(1, 4, 1, head),
    );
    const sending = flood(await origin.next(), 100);
    await levelsOff(() => sending.sent);
    assert(sending.sent < 40, `${sending.sent} MB were taken`);
  });

  test("resets a stream whose origin was reset, on every runtime", async (t) => {
    const { origin, connect } = await session(t);
    const tunnel = connect();
    await tunnel.response;
    (await origin.next()).reset();
    assertEquals([await tunnel.text(), tunnel.ending, tunnel.socket.rstCode], ["", "reset", 10]);
  });

  test("lets a browser end any number of tunnels with CANCEL, and records no error for that", async (t) => {
    const { world, origin, proxy } = await session(t);
    const closing = await world.origin({ serve: (peer) => peer.end() });
    const client = await proxy.send(opening(origin) + SETTINGS_ACK);
    const held = await origin.next();
    const seen = [];
    for (let round = 0; round < 26; round++) {
      const ids = Array.from({ length: 50 }, (_, i) => 3 + 100 * round + 2 * i);
      client.send(ids.map((id) => frame(1, 4, id, connectBlock(closing))).join(""));
      for (let ended = 0; ended < 50; ended += Number(seen.at(-1).type === 0)) seen.push(await nextFrame(client));
      client.send(ids.map((id) => frame(3, 0, id, "\0\0\0\x08")).join(""));
      await proxy.records.until((all) => all.length === 50 * (round + 1));
    }
    client.send(frame(0, 0, 1, "alive"));
    await held.expect("alive");
    assertEquals(
      [seen.filter(({ type }) => type === 3 || type === 7), proxy.records.all.filter(({ error }) => error)],
      [[], []],
    );
  });

  test("answers 431 to a large head, before and after its settings are acknowledged", async (t) => {
    const { origin, proxy } = await session(t);
    // One field of 4,000 bytes goes into the table, and is then named 500 times.
    const large = `${connectBlock(origin)}\x40\x01a\x7f\xa1\x1e${"b".repeat(4000)}${"\xbe".repeat(500)}`;
    const client = await proxy.send(PREFACE + frame(1, 4, 1, large));
    assertEquals((await proxy.records.next()).status, 431);
    client.send(SETTINGS_ACK + frame(1, 4, 3, large));
    assertEquals([(await proxy.records.next()).status, origin.peers.all], [431, []]);
  });

  for (
    const [fault, frames] of Object.entries({
      "a capital in a name": (head) => frame(1, 4, 3, head + block([["Bad", "1"]])),
      "a field of HTTP/1": (head) => frame(1, 4, 3, head + block([["connection", "close"]])),
      "no method": () => frame(1, 5, 3, block([[":path", "/"]])),
      "too many fields": (head) => frame(1, 4, 3, head + "\x90".repeat(3000)),
      "a head of 5 MB": (head) =>
        frame(1, 4, 3, `${head}\x40\x01a\x7f\xa1\x1e${"b".repeat(4000)}${"\xbe".repeat(1250)}`),
      "a refusal": () => frame(1, 4, 3, connectBlock({ target: "bad.test:443" })),
    })
  ) {
    test(`ends only the stream that has ${fault}, though data follows it`, async (t) => {
      const { origin, proxy } = await session(t, { deny: "bad.test" });
      const client = await proxy.send(opening(origin) + SETTINGS_ACK);
      const held = await origin.next();
      client.send(frames(connectBlock(origin)));
      for (let next; (next = await nextFrame(client)).id !== 3 || next.type !== 3;) assert(next.type !== 7, "GOAWAY");
      client.send(frame(0, 0, 3, "late").repeat(5) + frame(0, 0, 1, "alive") + frame(1, 4, 5, connectBlock(origin)));
      await held.expect("alive");
      await origin.next();
      // The nghttp2 in Deno ends the connection for a malformed head.
    }, { skip: isDeno && /capital|HTTP\/1|method/.test(fault) });
  }

  test("keeps the lines of a reply apart, and refuses one with two locations", async (t) => {
    const { origin, plain } = await session(t);
    const reply = plain();
    const lines = once(reply.socket, "response").then(([, , raw]) => raw);
    const server = await origin.next();
    const names = Object.entries(http2.constants).flatMap(([key, name]) =>
      /^HTTP2_HEADER_/.test(key) && name[0] !== ":" ? [name] : []
    );
    const twice = names.filter((name) => !/length|transfer/.test(name)).flatMap((name) => [`${name}: a`, `${name}: a`]);
    server.send(message("HTTP/1.1 401 No", ...twice, "Content-Length: 0"));
    const [{ location }, raw] = [await reply.response, await lines];
    assertEquals([location, raw.filter((text) => text === "www-authenticate").length], ["a", 2]);

    const second = plain();
    await server.head().then(() => server.head());
    server.send(message("HTTP/1.1 302 Found", "Location: /a", "Location: /b", "Content-Length: 0"));
    assertEquals((await second.response)[":status"], 502);
  });

  test("counts each stream against the limits, and gives its slot back", async (t) => {
    for (const [options, refused] of [[{ maxConnections: 2 }, 503], [{ maxPerClient: 2 }, 429]]) {
      const { proxy, connect } = await session(t, options);
      const status = async (stream = connect()) => (await stream.response)[":status"];
      const first = connect();
      assertEquals([await status(first), await status(), await status()], [200, 200, refused]);
      first.reset();
      await proxy.records.find((record) => record.status === 200);
      assertEquals([await status(), await status()], [200, refused]);
    }
  });

  test("ends a connection that opens and resets streams in a flood", async (t) => {
    let asked = 0;
    const { origin, proxy } = await session(t, { decide: () => new Promise(() => asked++) });
    const head = connectBlock(origin);
    const pairs = Array.from(
      { length: 20_000 },
      (_, i) => frame(1, 4, 2 * i + 1, head) + frame(3, 0, 2 * i + 1, "\0\0\0\x08"),
    );
    await (await proxy.send(PREFACE + pairs.join(""))).text();
    assert(asked <= 1501, `the hook was asked ${asked} times`);
    assertEquals(proxy.tunnels(), []);
  });

  test("ends the tunnels of a connection that is lost", async (t) => {
    const { origin, proxy } = await session(t);
    const client = await proxy.send(opening(origin));
    const server = await origin.next();
    await eventually(() => proxy.tunnels().length === 1);
    client.close();
    assertEquals([await server.text(), (await proxy.records.next()).error], ["", "connection_terminated"]);
  });

  test("delivers what a client sent before it reset its stream or closed its connection", async (t) => {
    const { origin, proxy } = await session(t, { maxBandwidth: "200kB" });
    const head = connectBlock(origin);
    for (const last of [frame(3, 0, 1, "\0\0\0\x08"), frame(0, 1, 1), ""]) {
      const client = await proxy.send(PREFACE + frame(1, 4, 1, head));
      const server = await origin.next();
      await client.send(frame(0, 0, 1, "a")).then(() => server.expect("a"));
      await client.send(frame(0, 0, 1, "b".repeat(15_000)).repeat(4) + last);
      client.end();
      assertEquals((await server.text()).length, 60_000);
      server.close();
    }
  });

  for (const who of ["client", "proxy"]) {
    test(`delivers the end of an upload that outlasts its origin's end and the ${who}'s GOAWAY`, async (t) => {
      const { origin, proxy } = await session(t, { maxBandwidth: "50kB" });
      const client = await proxy.send(opening(origin));
      const server = await origin.next();
      await server.end();
      await client.through(frame(0, 1, 1));
      const upload = frame(0, 0, 1, "b".repeat(10_000)).repeat(10) + frame(0, 1, 1);
      client.send(SETTINGS_ACK + upload + frame(6, 0, 0, "all sent"));
      await client.through("all sent");
      if (who === "client") client.send(frame(7, 0, 0, "\0".repeat(8)));
      else proxy.close();
      const { length } = await server.text();
      assertEquals([length, server.ending, (await proxy.records.next()).error], [100_000, "fin", undefined]);
    });
  }

  test("resets an upload that a GOAWAY and the client's FIN cut off after the origin's end", async (t) => {
    const { origin, proxy } = await session(t, { maxBandwidth: "100kB" });
    for (const code of ["\0", "\x02"]) {
      const client = await proxy.send(opening(origin));
      await (await origin.next()).end();
      await client.through(frame(0, 1, 1));
      await client.send(frame(0, 0, 1, "b".repeat(10_000)).repeat(6) + frame(7, 0, 0, "\0".repeat(7) + code));
      client.end();
      assertEquals((await proxy.records.next()).error, "connection_terminated");
    }
  });

  test("reads on after a write has failed, to what the client sent before it left", async (t) => {
    const { origin, proxy } = await session(t);
    const client = await proxy.send(opening(origin));
    const server = await origin.next();
    await client.send(frame(6, 0, 0, "all read")).then(() => client.through("all read"));
    // Each PING asks for a write.
    await client.send((frame(6, 0, 0, "12345678") + frame(0, 0, 1, "b".repeat(500))).repeat(100) + frame(0, 1, 1));
    client.close();
    assertEquals((await server.text()).length, 50_000);
  });

  test("records a connection over the limit that has opened no stream yet", async (t) => {
    const { proxy, connect } = await session(t, { maxConnections: 1 });
    await connect().response;
    await (await proxy.send(PREFACE)).text();
    assertEquals(pick(await proxy.records.next(), "protocol", "error", "status"), {
      protocol: "h2",
      error: "connection_limit_reached",
      status: undefined,
    });
  });

  test("takes a reset with the code NO_ERROR for a reset, also after the origin's end", async (t) => {
    const { origin, proxy } = await session(t);
    const client = await proxy.send(opening(origin));
    await (await origin.next()).end();
    await client.through(frame(0, 1, 1));
    client.send(frame(0, 0, 1, "cut") + frame(3, 0, 1, "\0\0\0\0"));
    assertEquals((await proxy.records.next()).error, "connection_terminated");
  });

  test("lets a slow client read on after its last stream has ended", async (t) => {
    const world = socketWorld(t);
    const [origin, proxy] = [await world.origin(), await world.proxy({ http2: true, headTimeout: 200 })];
    const windows = frame(4, 0, 0, "\0\x04\x7f\0\0\0") + frame(8, 0, 0, "\x7f\0\0\0");
    const client = await proxy.send(
      PREFACE + windows + frame(1, 4, 1, connectBlock(origin)),
    );
    const server = await origin.next();
    client.send(frame(0, 1, 1, "request"));
    server.send(noise(1e6)).then(() => server.end());
    await proxy.records.next();
    const closed = proxy.close();
    let received = 0;
    for (let part; (part = await client.chunk()); received += part.length) {
      await client.send(frame(8, 0, 0, "\0\0\0\x01"));
      await new Promise((resolve) => setTimeout(resolve, 10));
    }
    assertEquals([received > 1e6, client.ending], [true, "fin"]);
    client.close();
    await closed;
  });

  test("lets no right password through behind a burst of wrong ones", async (t) => {
    const { origin, client } = await session(t, { user: "a:19", maxRate: 2 });
    const guess = (_, i) =>
      streamPeer(client, {
        ":method": "CONNECT",
        ":authority": origin.target,
        "proxy-authorization": `Basic ${btoa(`a:${i}`)}`,
      }).response;
    assertEquals((await Promise.all(Array.from({ length: 20 }, guess))).at(-1)[":status"], 429);
  });

  test("sends GOAWAY at shutdown and lets its tunnels finish, and also when it is idle", async (t) => {
    const { origin, proxy, client, connect } = await session(t);
    const tunnel = connect();
    await tunnel.response;
    (await origin.next()).echo();
    const [told, closed] = [once(client, "goaway"), proxy.close()];
    await told;
    tunnel.send("last").then(() => tunnel.end());
    assertEquals([await tunnel.text(), tunnel.ending], ["last", "fin"]);
    await closed;
    await once((await session(t, { headTimeout: 300 })).client, "goaway");
  });

  test("forwards plain requests as HTTP/1.1, on one connection to the origin", async (t) => {
    const { origin, proxy, plain } = await session(t, { noVia: true });
    const get = plain({ cookie: ["a=1", "b=2"], "x-latin": "\xe9" });
    const server = await origin.next();
    assertEquals(
      await server.head(),
      message(
        "GET /p?q HTTP/1.1",
        `Host: ${origin.target}`,
        "x-latin: \xe9",
        "cookie: a=1; b=2",
        "Connection: keep-alive",
      ),
    );
    const fields = [
      "Set-Cookie: a",
      "Set-Cookie: b=\x01",
      "ETag: 1",
      "ETag: 2",
      "X-Latin: \xe9",
      "Keep-Alive: x",
      "Content-Length: 2",
    ];
    server.send(`${message("HTTP/1.1 103 Early")}${message("HTTP/1.1 200 OK", ...fields)}hi`);
    const response = await get.response;
    assertEquals([response["set-cookie"][0], response.etag, response["x-latin"], await get.text(), get.ending], [
      "a",
      "1, 2",
      "\xe9",
      "hi",
      "fin",
    ]);
    assertEquals(pick(await proxy.records.next(), "protocol", "method", "error"), {
      protocol: "h2",
      method: "GET",
      error: undefined,
    });

    const post = plain({ ":method": "POST" });
    post.send(noise(1e6)).then(() => post.end());
    assertMatch(await server.head(), /^POST .*Transfer-Encoding: chunked/s);
    assertEquals([digest(await dechunk(server)), await server.text(2)], [digest(noise(1e6)), "\r\n"]);
    const trailers = once(post.socket, "trailers");
    server.send(`${message("HTTP/1.1 200 OK", "Transfer-Encoding: chunked")}2\r\nok\r\n0\r\nSum: 1\r\n\r\n`);
    assertEquals([await post.text(), (await trailers)[0].sum], ["ok", "1"]);
  });

  test("answers HEAD and 204, and refuses with a reason", async (t) => {
    const { world, proxy, plain } = await session(t, { deny: "bad.test" });
    const { target } = await answering(
      world,
      (head) => message(`HTTP/1.1 ${head.startsWith("HEAD") ? 200 : 204} X`, "Content-Length: 5"),
    );
    for (
      const [headers, status, text, error] of [
        [{ ":method": "HEAD", ":authority": target }, 200, ""],
        [{ ":authority": target }, 204, ""],
        [{ ":authority": "bad.test" }, 403, "bad.test:80 is denied by a rule\n", "http_request_denied"],
        [{ ":method": "HEAD", ":authority": "bad.test" }, 403, "", "http_request_denied"],
      ]
    ) {
      const stream = plain(headers);
      assertEquals([(await stream.response)[":status"], await stream.text(), (await proxy.records.next()).error], [
        status,
        text,
        error,
      ]);
    }
  });

  test("resets a plain reply that was cut off, and frees the origin of a request that was reset", async (t) => {
    const { origin, plain } = await session(t);
    const cut = plain();
    const server = await origin.next();
    await server.send(`${message("HTTP/1.1 200 OK", "Transfer-Encoding: chunked")}2\r\nab\r\n`);
    await cut.expect("ab");
    server.end();
    assertEquals([await cut.text(), cut.ending], ["", "reset"]);

    const poll = plain();
    const quiet = await origin.next();
    await quiet.head();
    poll.reset();
    assertEquals(await quiet.text(), "");
  });

  test("lets no field smuggle a line or a request to the origin", async (t) => {
    const { world, proxy } = await session(t, { headTimeout: 500 });
    const heads = [];
    const { target } = await answering(world, (head) => (heads.push(head), message("HTTP/1.1 204 OK")));
    const request = (
      path,
      ...more
    ) => [[":method", "POST"], [":scheme", "http"], [":authority", target], [":path", path], ...more];
    const smuggled = message("GET /evil HTTP/1.1");
    for (
      const fields of [
        request("/ HTTP/1.1\r\nevil: 1"),
        request("/", ["a", "b\r\nevil: 1"]),
        request("/", ["a: b\r\nevil", "1"]),
        request("/", ["transfer-encoding", "evil"]),
        request("/", ["content-length", "0"]),
        request("/fine", ["content-length", String(smuggled.length)]),
      ]
    ) {
      const client = await proxy.send(
        PREFACE + frame(1, 4, 1, block(fields)) +
          frame(0, 1, 1, fields[3][1] === "/fine" ? "x".repeat(smuggled.length) : smuggled),
      );
      // The stream has been answered or reset, or the connection given up.
      for (let head; (head = await client.bytes(9)).length === 9 && ![1, 3, 7].includes(head[3]);) {
        await client.bytes(head.readUIntBE(0, 3));
      }
    }
    assert(heads.some((head) => head.includes("/fine")));
    assertEquals(heads.filter((head) => /evil: |^GET \/evil|: evil/.test(head)), []);
  });
});
