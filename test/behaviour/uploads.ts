import { assert, assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { digest, noise } from "../support/peer.ts";
import { message, request } from "../support/plain.ts";
import { pick } from "../support/test.ts";

const BLOCK = noise(1_000_000);

/** Writes until it is told to stop or a write fails. */
export function flood(peer, megabytes = 20) {
  const state = { sent: 0 };
  state.done = (async () => {
    while (state.sent < megabytes && await peer.send(BLOCK)) state.sent++;
  })();
  return state;
}

/** One side of a tunnel says a last word and closes under the other's upload. */
export async function hearsLastWord([uploader, leaver]) {
  flood(uploader);
  const heard = uploader.text(7);
  await leaver.bytes(100_000);
  await leaver.send("too big");
  leaver.close();
  assertEquals(await heard, "too big");
  uploader.close();
}

export function uploads(test) {
  const put = (world, length, ...fields) =>
    request(world, { method: "PUT", fields: [`Content-Length: ${length}`, ...fields] });

  test("delivers the last message of a peer that closes under an upload", async (world) => {
    const [proxy, origin] = [await world.proxy(), await world.origin()];
    for (let round = 0; round < 10; round++) {
      const ends = await proxy.tunnel(origin);
      await hearsLastWord(round % 2 ? ends : ends.toReversed());
    }
  });

  test("delivers the early refusal of an origin that closes under an upload", async (world) => {
    for (const status of [401, 413, 401, 413, 401, 413]) {
      const { proxy, client, server } = await put(world, 20e6);
      flood(client);
      await server.bytes(100_000);
      await server.send(`${message(`HTTP/1.1 ${status} No`, "Content-Length: 2")}no`);
      server.close();
      assertEquals([await client.status(), await client.text(2)], [status, "no"]);
      client.close();
      assertEquals(pick(await proxy.records.next(), "status", "error"), { status, error: undefined });
    }
  });

  test("carries all of an upload that was answered early, and then the next request", async (world) => {
    for (const expects of [[], ["Expect: 100-continue"]]) {
      const data = noise(2_600_000);
      const { origin, proxy, client, server } = await put(world, data.length, ...expects);
      if (expects.length) await server.send(message("HTTP/1.1 100 Continue")).then(() => client.head());
      server.send(message("HTTP/1.1 200 OK", "Content-Length: 0"));
      assertMatch(await client.head(), /^HTTP\/1.1 200 .*Connection: keep-alive/s);
      client.send(data);
      assertEquals(digest(await server.bytes(data.length)), digest(data));
      assertEquals(pick(await proxy.records.next(), "bytesUp", "error"), { bytesUp: data.length, error: undefined });
      client.send(message(`GET ${origin.url}/next HTTP/1.1`));
      assertMatch(await server.head(), /^GET \/next /);
    }
  });

  test("does not tell the origin to close under the upload of a client that will", async (world) => {
    const { head, client, server } = await put(world, 3, "Connection: close");
    assertNotMatch(head, /close/);
    server.send(message("HTTP/1.1 204 OK"));
    assertMatch(await client.head(), /Connection: close/);
    client.send("abc");
    assertEquals([await server.text(), await client.text()], ["abc", ""]);
  });

  test("records an upload that was cut under a 200, by either side", async (world) => {
    for (const cutBy of ["origin", "client"]) {
      const { proxy, client, server } = await put(world, 20e6);
      await server.send(message("HTTP/1.1 200 OK", "Content-Length: 0"));
      assertEquals(await client.status(), 200);
      if (cutBy === "client") client.end();
      else [server.close(), flood(client)];
      const { status, reason } = await proxy.records.next();
      assertMatch(
        `${status} ${reason}`,
        cutBy === "client" ? /^200 .*ended before its body/ : /^200 the origin closed/,
      );
      client.close();
    }
  });

  test("passes a reset on as one when it comes together with data", async (world) => {
    const [proxy, origin] = [await world.proxy(), await world.origin()];
    for (const isHalfClosed of [false, true]) {
      const [client, server] = await proxy.tunnel(origin);
      if (isHalfClosed) await client.end().then(() => server.text());
      await server.send("cut");
      server.reset();
      assert("cut".startsWith(await client.text()));
      assertEquals((await proxy.records.next()).error, "connection_terminated");
    }
  });
}
