// Deadlines, races and limits, on a fake clock and in memory.

import { Buffer } from "node:buffer";
import { describe } from "node:test";
import { ProxyError } from "../../core/mod.ts";
import { compile } from "../../core/options/config.ts";
import { ClientTable } from "../../core/pipeline/limits.ts";
import { Engine } from "../../core/server/engine.ts";
import { assert, assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { fakeClock } from "../support/clock.ts";
import { never } from "../support/memory.ts";
import { basic, connectHead, noise } from "../support/peer.ts";
import { message } from "../support/plain.ts";
import { pick, test } from "../support/test.ts";
import { memoryWorld } from "../support/world.ts";

function timed(name, options, body) {
  test(name, (t) => {
    const clock = fakeClock(t);
    const world = memoryWorld(t);
    return body({ clock, world, network: world.network, origin: world.origin(), proxy: world.proxy(options) });
  });
}

describe("deadlines", () => {
  timed("does not let dripped bytes extend the head's deadline", {}, async ({ clock, proxy }) => {
    const client = proxy.open();
    for (const byte of "CONNECT a.") {
      client.send(byte);
      assertEquals(proxy.records.all, []);
      await clock.advance(1000);
    }
    assertEquals(await client.status(), 408);
  });

  timed(
    "closes a refused client that never leaves after two seconds",
    { allow: [] },
    async ({ clock, proxy, network }) => {
      await proxy.send(connectHead("a.test:443"));
      await clock.advance(1999);
      assertEquals(network.sockets[0].state.released, false);
      await clock.advance(1);
      assertEquals([network.sockets[0].state.released, clock.timers.size], [true, 0]);
    },
  );

  timed("does not take a long one-way transfer for idle", { idleTimeout: "10s" }, async ({ clock, proxy, origin }) => {
    const [client, server] = await proxy.tunnel(origin);
    for (let i = 0; i < 20; i++) {
      await clock.advance(9000);
      server.send("x");
      await client.expect("x");
    }
    await clock.advance(10_000);
    assertEquals(pick(await proxy.records.next(), "error", "durationMs"), {
      error: "connection_read_timeout",
      durationMs: 190_000,
    });
  });

  timed("minds many far deadlines with one timer, and meets each on time", {}, async ({ clock, world, origin }) => {
    // As the adapters make it.
    const proxy = world.proxy({}, undefined, (options, network) => {
      const engine = new Engine(compile(options, network), network, { sharesTimer: true });
      return { handle: engine.handle.bind(engine), close: engine.close.bind(engine) };
    });
    for (let i = 0; i < 20; i++) {
      await proxy.tunnel(origin);
      await clock.advance(137);
    }
    assertEquals(clock.timers.size, 1);
    await clock.advance(15 * 60_000);
    assertEquals(proxy.records.all.map(({ durationMs }) => durationMs), Array(20).fill(15 * 60_000));
    assertEquals(clock.timers.size, 0);
  });

  timed("takes 0 for no timeout", { idleTimeout: 0 }, async ({ clock, proxy, origin }) => {
    await proxy.tunnel(origin);
    await clock.advance(1e10);
    assertEquals([proxy.tunnels().length, clock.timers.size], [1, 0]);
  });

  timed("answers 504 when an origin never answers a plain request", {}, async ({ clock, proxy, origin }) => {
    const client = await proxy.send(`GET ${origin.url} HTTP/1.1\r\n\r\n`);
    await clock.advance(15 * 60_000);
    assertEquals(await client.status(), 504);
  });

  timed(
    "fails only its own request when a hook throws, hangs or talks nonsense",
    {},
    async ({ clock, proxy, origin }) => {
      const leaking = ({ password }) => Promise.reject(new Error(`bad ${password}`));
      const [bystander, server] = await proxy.tunnel(origin);
      for (
        const hooks of [
          { authenticate: leaking },
          { authenticate: () => never() },
          ...[
            () => JSON.parse("{"),
            () => never(),
            () => false,
            () => ({ denied: "x" }),
            () => ({ deny: "x", status: 200 }),
          ]
            .map((decide) => ({ authenticate: undefined, decide })),
        ]
      ) {
        proxy.update(hooks);
        const client = await proxy.send(connectHead(origin.target, basic("a:hunter2")));
        await clock.advance(10_000);
        assertEquals(await client.status(), 500);
      }
      assertNotMatch(JSON.stringify(proxy.records.all), /hunter2/);
      bystander.send("fine");
      await server.expect("fine");
    },
  );

  timed("takes only true from authenticate", { authenticate: () => "false" }, async ({ proxy, origin }) => {
    assertEquals(await proxy.status(connectHead(origin.target, basic("a:b"))), 407);
  });
});

describe("dialling", () => {
  timed("sends 200 only after the dial, and 504 if it never ends", {}, async ({ clock, proxy, origin, network }) => {
    network.delays.set(`127.0.0.1 ${origin.port}`, never);
    const client = await proxy.send(connectHead(origin.target));
    await clock.advance(9999);
    assertEquals(network.sockets[0].state.written, 0);
    await clock.advance(1);
    assertMatch(await client.text(), /^HTTP\/1.1 504 .*connection_timeout/s);
    assert(network.dials[0].signal.aborted);
  });

  timed("cancels the dial of a client that resets", {}, async ({ clock, proxy, origin, network }) => {
    network.delays.set(`127.0.0.1 ${origin.port}`, never);
    const client = await proxy.send(`${connectHead(origin.target)}early`);
    await clock.settle();
    await client.send("more");
    await clock.settle();
    client.reset();
    assertEquals(pick(await proxy.records.next(), "status", "error"), {
      status: undefined,
      error: "connection_terminated",
    });
    await clock.settle();
    assertEquals([network.dials[0].signal.aborted, clock.timers.size], [true, 0]);
  });

  timed(
    "starts attempts 250 ms apart, by turns of family, and keeps the earlier alive",
    {},
    async ({ clock, world, proxy, network }) => {
      network.names.set("a.test", ["2600::1", "2600::2", "1.1.1.1"]);
      const origin = world.origin({ address: "2600::1", port: 443 });
      const late = world.origin({ address: "2600::2", port: 443 });
      network.delays.set("2600::1 443", () => clock.sleep(700)).set("1.1.1.1 443", never).set(
        "2600::2 443",
        () => clock.sleep(300),
      );
      const start = clock.now;
      const client = await proxy.send(`${connectHead("a.test:443")}hi`);
      await clock.advance(1000);
      assertEquals(network.dials.map(({ address, at }) => [address, at - start]), [["2600::1", 0], ["1.1.1.1", 250], [
        "2600::2",
        500,
      ]]);
      assertEquals([await client.status(), await (await origin.next()).text(2), await (await late.next()).text()], [
        200,
        "hi",
        "",
      ]);
      assert(network.dials[1].signal.aborted);
    },
  );

  timed(
    "shares equal lookups, and lets other names by while one hangs",
    {},
    async ({ clock, proxy, origin, network }) => {
      let lookup;
      network.names.set("slow.test", ({ signal }) => never(lookup = signal)).set("quick.test", ["127.0.0.1"]);
      const waiting = [await proxy.send(connectHead("slow.test:443")), await proxy.send(connectHead("slow.test:80"))];
      assertEquals(await proxy.status(connectHead(`quick.test:${origin.port}`)), 200);
      await clock.advance(10_000);
      for (const client of waiting) assertMatch(await client.head(), / 504 .*dns_timeout/s);
      assertEquals([network.lookups, lookup.aborted], [["slow.test", "quick.test"], true]);
    },
  );

  timed("remembers an answer briefly, and vets the next one anew", {}, async ({ clock, proxy, origin, network }) => {
    const request = connectHead(`a.test:${origin.port}`);
    network.names.set("a.test", ["127.0.0.1"]);
    assertEquals(await proxy.status(request), 200);
    network.names.set("a.test", ["169.254.169.254"]);
    assertEquals(await proxy.status(request), 200);
    await clock.advance(10_001);
    assertEquals([await proxy.status(request), network.lookups.length, network.dials.length], [403, 2, 2]);
  });

  timed("does not let a lost lookup hold up later requests", {}, async ({ clock, proxy, origin, network }) => {
    const answers = [never(), ["127.0.0.1"]];
    network.names.set("a.test", () => answers.shift());
    await proxy.send(connectHead(`a.test:${origin.port}`));
    await clock.advance(5000);
    assertEquals(await proxy.status(connectHead(`a.test:${origin.port}`)), 200);
  });

  timed("keeps an upstream's name from the client", { upstream: "secret.test:1" }, async ({ proxy, network }) => {
    network.names.set("secret.test", () => Promise.reject(new ProxyError("dns_timeout", "silence")));
    assertNotMatch(await (await proxy.send(connectHead("a.test:443"))).text(), /secret/);
    assertMatch((await proxy.records.next()).reason, /secret.test/);
  });

  timed("forgets the oldest of more than 1024 answers", {}, async ({ proxy, network }) => {
    network.names = { get: () => ["10.0.0.1"] };
    for (const index of [...Array(1025).keys(), 1024, 0]) await proxy.status(connectHead(`n${index}.test:443`));
    assertEquals(network.lookups.slice(-2), ["n1024.test", "n0.test"]);
  });

  timed(
    "fails over from a silent upstream, skips it after the second time, and tries it again later",
    {},
    async ({ clock, world, proxy, origin }) => {
      const [silent, working] = [world.origin(), world.proxy()];
      proxy.update({ upstream: [silent.url, working.url], connectTimeout: "10s" });
      for (const [pause, tried] of [[0, 1], [0, 2], [0, 2], [30_000, 3]]) {
        await clock.advance(pause);
        const client = await proxy.send(connectHead(origin.target));
        await clock.advance(10_000);
        assertEquals([await client.status(), silent.peers.all.length], [200, tried]);
      }
    },
  );
});

describe("upstreams", () => {
  timed("waits 30 s for an upstream's answer, unless told otherwise", {}, async ({ clock, proxy, origin }) => {
    for (
      const [connectTimeout, ms, status] of [[undefined, 29_999, 200], [undefined, 30_000, 504], ["10s", 10_000, 504]]
    ) {
      proxy.update({ upstream: origin.url, connectTimeout });
      const client = await proxy.send(connectHead("a.test:443"));
      await clock.advance(ms);
      (await origin.next()).send(message("HTTP/1.1 200 OK"));
      assertEquals(await client.status(), status);
    }
  });

  timed("moves other traffic only when an upstream fails two hosts in a row", {}, async ({ clock, world, proxy }) => {
    const OK = message("HTTP/1.1 200 OK");
    const first = world.origin({ serve: async (peer) => (await peer.head()).includes("fine") && peer.send(OK) });
    const second = world.origin({ serve: (peer) => peer.send(OK) });
    proxy.update({ upstream: [first.url, second.url], connectTimeout: "1s" });
    const routes = [];
    for (const site of ["slow", "slow", "slow", "fine", "dead", "gone", "fine"]) {
      const client = await proxy.send(connectHead(`${site}.test:443`));
      await clock.advance(1000);
      assertEquals(await client.status(), 200);
      routes.push(proxy.tunnels().at(-1).upstream === first.url ? 1 : 2);
    }
    assertEquals(routes, [2, 2, 2, 1, 2, 2, 2]);
  });

  timed(
    "switches keep-alive on for both sockets at 30 s, with no timer of its own",
    {},
    async ({ clock, proxy, origin, network }) => {
      await proxy.tunnel(origin);
      await clock.advance(29_999);
      const states = () => [network.sockets.map(({ state }) => state.keptAlive), clock.timers.size];
      assertEquals(states(), [[undefined, undefined], 1]);
      await clock.advance(1);
      assertEquals(states(), [[true, true], 1]);
    },
  );
});

describe("plain requests", () => {
  const STREAM = message("HTTP/1.1 200 OK", "Content-Length: 5");

  timed("tells a quiet origin within 2 s that its client has closed", {}, async ({ clock, proxy, origin }) => {
    for (const begun of ["", STREAM]) {
      const client = await proxy.send(message(`GET ${origin.url} HTTP/1.1`));
      const server = await origin.next();
      await server.head();
      if (begun) await server.send(begun).then(() => client.head());
      client.close();
      await clock.advance(2000);
      assertEquals([await server.text(), server.ending], ["", "fin"]);
      server.close();
      await proxy.records.next();
    }
  });

  timed("gives a half-closed client an answer that comes, however late", {}, async ({ clock, proxy, origin }) => {
    for (const [pause, isTold] of [[1000, false], [10_000, true]]) {
      const client = await proxy.send(message(`GET ${origin.url} HTTP/1.1`));
      client.end();
      const server = await origin.next();
      server.text();
      for (const part of [STREAM, ..."hello"]) {
        await clock.advance(pause);
        assertEquals(server.ending === "fin", isTold);
        server.send(part);
      }
      assertEquals([await client.status(), await client.text()], [200, "hello"]);
    }
  });

  timed("keeps a refusal for a client that writes long before it reads", {}, async ({ clock, proxy, origin }) => {
    for (const seconds of [4, 100]) {
      const client = await proxy.send(message(`PUT ${origin.url} HTTP/1.1`, `Content-Length: ${seconds}00000`));
      const server = await origin.next();
      await server.head();
      await server.send(message("HTTP/1.1 401 No", "Content-Length: 0"));
      server.close();
      let sent = 0;
      for (; sent < seconds && await client.send(noise(100_000)); sent++) await clock.advance(1000);
      // What is only thrown away is taken for a minute, and for the usual linger.
      assertEquals([sent, await client.status()], [Math.min(seconds, 62), 401]);
    }
  });
});

describe("limits", () => {
  timed(
    "holds a half-closed tunnel to the idle timeout too",
    { idleTimeout: "1s", halfCloseTimeout: 0 },
    async ({ clock, proxy, origin }) => {
      await (await proxy.tunnel(origin))[0].end();
      await clock.advance(1000);
      assertEquals(proxy.tunnels(), []);
    },
  );

  timed(
    "counts wrong passwords against the address's rate",
    { maxRate: 2, user: "a:b" },
    async ({ clock, proxy, origin }) => {
      const ask = (login, from) => proxy.status(connectHead(origin.target, basic(login)), from);
      assertEquals([await ask("a:1"), await ask("a:2"), await ask("a:b"), await ask("a:b", "10.0.0.2")], [
        407,
        407,
        429,
        200,
      ]);
      await clock.advance(500);
      assertEquals(await ask("a:b"), 200);
    },
  );

  timed(
    "holds only so many dripped chunks of early data",
    { decide: () => never() },
    async ({ clock, proxy, origin }) => {
      const bytes = [Buffer.from(connectHead(origin.target)), ...Array(1000).fill(Buffer.from("x"))];
      const pull = (controller) => controller.enqueue(bytes.shift());
      proxy.handle({ readable: new ReadableStream({ pull }, { highWaterMark: 0 }), writable: new WritableStream() });
      await clock.settle();
      assertEquals(bytes.length, 1000 - 64);
    },
  );

  timed("gives others a turn during a body of tiny chunks", {}, async ({ clock, proxy, origin }) => {
    await proxy.send(`PUT ${origin.url} HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n${"1\r\nx\r\n".repeat(1000)}`);
    await clock.settle();
    assertEquals(proxy.tunnels()[0].bytesUp, 255);
    await clock.advance(0);
    assertEquals(proxy.tunnels()[0].bytesUp, 1000);
  });

  timed("limits each client's open requests, and gives slots back", { maxPerClient: 1 }, async ({ proxy, origin }) => {
    const request = connectHead(origin.target);
    const [client] = await proxy.tunnel(origin);
    assertEquals([await proxy.status(request), await proxy.status(request, "10.0.0.2")], [429, 200]);
    client.reset();
    await proxy.records.find(({ status }) => status === 200);
    assertEquals(await proxy.status(request), 200);
  });

  timed("counts a user across addresses, by the user's own limits", {
    maxPerClient: 1,
    users: { ann: { password: "x", maxConnections: 2 }, bo: { password: "x" } },
  }, async ({ proxy, origin }) => {
    const statuses = [];
    for (const user of ["ann", "ann", "ann", "bo", "bo"]) {
      statuses.push(await proxy.status(connectHead(origin.target, basic(`${user}:x`)), `10.0.0.${statuses.length}`));
    }
    assertEquals(statuses, [200, 200, 429, 200, 429]);
  });

  timed("limits the rate of requests", { maxRate: 3 }, async ({ clock, proxy, origin }) => {
    const burst = () => Promise.all([1, 2, 3, 4].map(() => proxy.status(connectHead(origin.target))));
    assertEquals(await burst(), [200, 200, 200, 429]);
    await clock.advance(334);
    assertEquals(await burst(), [200, 429, 429, 429]);
  });

  timed("shares a client's bandwidth among its tunnels, and does not take waiting for idling", {
    maxBandwidth: "10kB",
    idleTimeout: "20ms",
  }, async ({ clock, proxy, origin }) => {
    const [[up, upSink], [downSink, down]] = [await proxy.tunnel(origin), await proxy.tunnel(origin)];
    up.send(noise(60_000));
    down.send(noise(60_000));
    const received = Promise.all([upSink.bytes(60_000), downSink.bytes(60_000)]);
    await clock.advance(10_000);
    const [first, second] = proxy.tunnels();
    assert(Math.abs(first.bytesUp - 50_000) <= 1000 && Math.abs(second.bytesDown - 50_000) <= 1000);
    await clock.advance(2100);
    assertEquals(await received, [noise(60_000), noise(60_000)]);
  });

  timed(
    "answers a silent socket over the limit quickly, and sheds a flood",
    { maxConnections: 1 },
    async ({ clock, proxy }) => {
      const clients = Array.from({ length: 1026 }, () => proxy.open());
      assertEquals(await clients[1025].text(), "");
      await clock.advance(500);
      assertEquals(await clients[1024].status(), 503);
    },
  );

  timed("bounds the table of clients", {}, () => {
    const table = new ClientTable();
    for (let i = 0; i < 25_000; i++) table.admit(`client ${i}`, { rate: 1 }).release();
    assertEquals(table.size, 10_000);
  });

  timed("serves a connection that was accepted just before close", {}, async ({ clock, proxy, origin }) => {
    const [late, silent] = [proxy.open(), proxy.open()];
    const closed = proxy.close();
    late.send(connectHead(origin.target));
    assertEquals([await late.status(), await proxy.status(connectHead(origin.target))], [200, 503]);
    await clock.advance(1000);
    assertEquals([await silent.text(), silent.ending], ["", "fin"]);
    await clock.advance(29_000);
    await closed;
    assertEquals(clock.timers.size, 0);
  });
});
