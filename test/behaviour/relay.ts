import { Buffer } from "node:buffer";
import { assert, assertEquals, assertMatch } from "../support/assert.ts";
import { basic, connectHead, digest, noise } from "../support/peer.ts";
import { Events, eventually, levelsOff, pick } from "../support/test.ts";

const MB = 1_000_000;

export function relay(test) {
  test("forwards data pipelined with the request or sent while it is pending, in order", async (world) => {
    const origin = await world.origin();
    const asked = new Events();
    const proxy = await world.proxy({ decide: () => new Promise(asked.push) });
    const client = await proxy.send(`${connectHead(origin.target)}one `);
    const proceed = await asked.next();
    await client.send("two ");
    const rest = noise(200_000);
    client.send(rest);
    client.end();
    proceed();
    const server = await origin.next();
    await server.expect("one two ");
    assertEquals(digest(await server.bytes(Infinity)), digest(rest));
  });

  test("delivers a refusal though much data was pipelined", async (world) => {
    const origin = await world.origin();
    const proxy = await world.proxy({ allow: [] });
    const client = await proxy.open();
    assert(await client.send(Buffer.concat([Buffer.from(connectHead(origin.target)), noise(8 * MB)])));
    // SOCKS5 has only a code to say it with.
    assertMatch(
      await client.text(),
      world.protocol === "socks5" ? /^HTTP\/1.1 403 / : /^HTTP\/1.1 403 .*allow list\n$/s,
    );
    assertEquals(origin.peers.all.length, 0);
  });

  test("lets the origin speak first", async (world) => {
    const origin = await world.origin({ serve: (server) => server.send("SSH-2.0-x\r\n") });
    const [client] = await (await world.proxy()).tunnel(origin);
    await client.expect("SSH-2.0-x\r\n");
  });

  test("carries both directions at full speed", async (world) => {
    const proxy = await world.proxy();
    const [client, server] = await proxy.tunnel(await world.origin());
    const [up, down] = [noise(12 * MB, "up"), noise(12 * MB, "down")];
    client.send(up).then(() => client.end());
    server.send(down).then(() => server.end());
    const received = await Promise.all([server.bytes(Infinity), client.bytes(Infinity)]);
    assertEquals(received.map(digest), [up, down].map(digest));
    assertEquals(pick(await proxy.records.next(), "bytesUp", "bytesDown", "error"), {
      bytesUp: 12 * MB,
      bytesDown: 12 * MB,
      error: undefined,
    });
  });

  test("passes a half-close on, and the whole answer back", async (world) => {
    const proxy = await world.proxy();
    const origin = await world.origin();
    for (const order of [[0, 1], [1, 0]]) {
      const ends = await proxy.tunnel(origin);
      const [first, second] = order.map((index) => ends[index]);
      first.send("question");
      first.end();
      assertEquals([await second.text(), second.ending], ["question", "fin"]);
      second.send(noise(3 * MB)).then(() => second.end());
      assertEquals([digest(await first.bytes(Infinity)), first.ending], [digest(noise(3 * MB)), "fin"]);
      assertEquals((await proxy.records.next()).error, undefined);
    }
  });

  test("goes on uploading from a local address to a slow origin that finished without a byte", async (world) => {
    const proxy = await world.proxy({ localAddress: "127.0.0.1" });
    const [client, server] = await proxy.tunnel(await world.origin());
    await server.end();
    assertEquals(await client.text(), "");
    client.send(noise(12 * MB)).then(() => client.end());
    await levelsOff(() => proxy.tunnels()[0]?.bytesUp);
    assertEquals([digest(await server.bytes(Infinity)), server.ending], [digest(noise(12 * MB)), "fin"]);
  });

  test("holds the writer back while the reader stalls, then delivers every byte", async (world) => {
    const proxy = await world.proxy();
    const [client, server] = await proxy.tunnel(await world.origin());
    const block = noise(MB);
    let sent = 0;
    const sending = (async () => {
      for (; sent < 64; sent++) await server.send(block);
      server.close();
    })();
    let before = -1;
    await eventually(() => before === (before = sent) && sent > 0);
    assert(sent < 48, `${sent} MB were taken from the writer`);
    for (let received = 0; received < 64; received++) assert(block.equals(await client.bytes(MB)));
    await sending;
    assertEquals([await client.text(), client.ending], ["", "fin"]);
  });

  test("delivers what a peer sent before its reset, then ends the other side", async (world) => {
    const proxy = await world.proxy();
    const origin = await world.origin();
    for (const order of [[0, 1], [1, 0]]) {
      const ends = await proxy.tunnel(origin);
      const [resetting, other] = order.map((index) => ends[index]);
      await resetting.send(noise(30_000));
      await eventually(() => proxy.tunnels().some(({ bytesUp, bytesDown }) => bytesUp + bytesDown === 30_000));
      resetting.reset();
      assertEquals(digest(await other.bytes(Infinity)), digest(noise(30_000)));
      if (world.canReset) assertEquals(other.ending, "reset");
      other.close();
      await proxy.records.next();
    }
  });

  test("resets a stalled reader whose tunnel is cut, so that it cannot take a part for the whole", async (world) => {
    const origin = await world.origin();
    for (const [order, localAddress] of [[[0, 1]], [[1, 0]], [[0, 1], "127.0.0.1"]]) {
      const proxy = await world.proxy({ localAddress });
      const ends = await proxy.tunnel(origin);
      const [writer, reader] = order.map((index) => ends[index]);
      let sent = 0;
      (async () => {
        while (await writer.send(noise(100_000))) sent++;
      })();
      await levelsOff(() => sent);
      proxy.disconnect(proxy.tunnels()[0].id);
      await proxy.records.next();
      await reader.bytes(Infinity);
      if (world.canReset) assertEquals(reader.ending, "reset");
    }
  });

  test("ends a tunnel whose reader resets in mid-stream", async (world) => {
    const proxy = await world.proxy();
    const [client, server] = await proxy.tunnel(await world.origin());
    await client.bytes(await server.send("x") && 1);
    client.reset();
    while (await server.send(noise(100_000)));
    assertEquals((await proxy.records.next()).error, "connection_terminated");
  });

  test("survives a reset at every stage", async (world) => {
    const origin = await world.origin({ serve: (server) => server.echo() });
    const proxy = await world.proxy();
    const head = connectHead(origin.target);
    for (const sent of ["", "CONN", head, `${head}data`, connectHead("a.test")]) {
      await Promise.all(Array.from({ length: 10 }, async () => {
        const client = await proxy.open();
        if (sent) await client.send(sent);
        client.reset();
      }));
    }
    await eventually(() => proxy.tunnels().length === 0);
    assertEquals(await proxy.status(head), 200);
  });

  test("never mixes the bytes of many tunnels that stall and reset", async (world) => {
    const proxy = await world.proxy();
    const origin = await world.origin();
    const tunnels = [];
    for (let i = 0; i < 48; i++) tunnels.push(await proxy.tunnel(origin));
    await Promise.all(tunnels.map(async (ends, seed) => {
      const [writer, reader] = seed % 2 ? ends : ends.toReversed();
      const sent = noise(2 * MB + seed * 1111, seed);
      writer.send(sent).then(() => writer.end());
      for (let offset = 0, part; (part = await reader.chunk()); offset += part.length) {
        assert(part.equals(sent.subarray(offset, offset + part.length)), `tunnel ${seed} differs near ${offset}`);
        if (part[0] < 24) await new Promise((resolve) => setTimeout(resolve, part[0]));
        if (seed % 5 === 0 && offset > seed * 20_000) return reader.reset();
        if (offset + part.length === sent.length) return;
      }
      throw new Error(`tunnel ${seed} was cut short`);
    }));
  });

  test("ends an idle tunnel, and a half-closed one that fell silent", async (world) => {
    const origin = await world.origin();
    for (const name of ["idleTimeout", "halfCloseTimeout"]) {
      const proxy = await world.proxy({ [name]: 100 });
      const [client, server] = await proxy.tunnel(origin);
      if (name === "halfCloseTimeout") client.end();
      assertEquals([await client.text(), await server.text()], ["", ""]);
      assertEquals((await proxy.records.next()).error, "connection_read_timeout");
    }
  });

  test("disconnects one tunnel by its id, and no other", async (world) => {
    const [origin, proxy] = [await world.origin(), await world.proxy()];
    const [ended, [client, server]] = [await proxy.tunnel(origin), await proxy.tunnel(origin)];
    const [{ id }] = proxy.tunnels();
    assertEquals([proxy.disconnect(id), await ended[0].text(), await ended[1].text()], [true, "", ""]);
    assertEquals([(await proxy.records.next()).id, proxy.disconnect(id)], [id, false]);
    await server.expect(await client.send("still here") && "still here");
  });

  test("swaps rules and users without dropping tunnels", async (world) => {
    const origin = await world.origin({ serve: (server) => server.echo() });
    const proxy = await world.proxy({ user: "a:b" });
    const [client] = await proxy.tunnel(origin, basic("a:b"));
    proxy.update({ allow: [], user: "c:d" });
    assertEquals(await proxy.status(connectHead(origin.target, basic("a:b"))), 407);
    assertEquals(await proxy.status(connectHead(origin.target, basic("c:d"))), 403);
    client.send("still here");
    await client.expect("still here");
    proxy.update({ allow: undefined });
    assertEquals(await proxy.status(connectHead(origin.target, basic("c:d"))), 200);
  });

  test("counts silent sockets against maxConnections, and gives slots back", async (world) => {
    const origin = await world.origin();
    const proxy = await world.proxy({ maxConnections: 2 });
    const silent = await proxy.open();
    await proxy.tunnel(origin);
    const expected = world.protocol === "socks5" ? / 503 / : / 503 .*connection_limit_reached/s;
    assertMatch(await (await proxy.send(connectHead(origin.target))).head(), expected);
    silent.close();
    await eventually(async () => await proxy.status(connectHead(origin.target)) === 200);
  });

  test("lets tunnels finish at close, then ends the rest and records all", async (world) => {
    const origin = await world.origin({ serve: (server) => server.echo() });
    const proxy = await world.proxy();
    const [[finishing], [staying]] = [await proxy.tunnel(origin), await proxy.tunnel(origin)];
    const closed = proxy.close();
    finishing.send("last words");
    finishing.end();
    assertEquals(await finishing.text(), "last words");
    assertEquals((await proxy.records.next()).error, undefined);
    proxy.close({ grace: 0 });
    await closed;
    assertEquals(proxy.records.all.map(({ reason }) => reason), [undefined, "the proxy is shutting down"]);
    assertEquals(await staying.text(), "");
  });
}
